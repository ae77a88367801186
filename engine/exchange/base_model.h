#pragma once

#include "data/io/json.h"
#include "data/io/safetensors.h"
#include "model/parameter_store.h"

namespace loramuon {

// A Hugging Face model folder.
class BaseModel {
 public:
  // `location` is a folder or a model id. Refuses, by name, what the layers cannot compute.
  // A `commit` pins the revision of an id.
  explicit BaseModel(const std::string& location, const std::string& commit = "");

  const Path& folder() const { return folder_; }
  // Empty unless it came from the hub.
  const std::string& commit() const { return commit_; }
  const Json& settings() const { return settings_; }
  const Architecture& architecture() const { return architecture_; }
  bool claims_tied_head() const { return claims_tied_head_; }
  // Whether every matrix is stored so.
  bool is_bf16() const;
  // A checksum of the weights and of the settings.
  const std::string& identity() const;

  // In the engine's orientation.
  std::vector<float> read(const Parameter& parameter) const;
  // The same in bands of rows, so that a large matrix is never in host memory whole.
  void read_in_bands(
      const Parameter& parameter,
      const std::function<void(Index first_row, std::span<const float>)>& take) const;
  void require_tensor(const Parameter& parameter) const;

 private:
  using Place = std::pair<const SafetensorsFile*, std::string>;

  // The file is null if the tensor is missing.
  Place find(const std::string& parameter) const;
  Place locate(const Parameter& parameter) const;
  void untie_different_head();

  Path folder_;
  std::string commit_;
  Json settings_;
  Architecture architecture_;
  bool claims_tied_head_ = false;
  std::vector<SafetensorsFile> files_;
  mutable std::string identity_;
};

// As the engine's files store it, and as a model of that family does.
Shape stored_shape(const Parameter& parameter);
bool stored_transposed(Family family, const Parameter& parameter);

// From the family's values to the engine's, or with a sign of -1 back.
std::vector<float> with_offset(Family family, const Parameter& parameter, std::vector<float> values,
                               float sign);

}  // namespace loramuon
