#pragma once

#include "data/io/json.h"
#include "data/io/safetensors.h"
#include "model/parameter_store.h"

namespace loramuon {

// A Hugging Face model folder.
class BaseModel {
 public:
  // `location` is a folder or a model id. Refuses, by name, what the layers cannot compute.
  explicit BaseModel(const std::string& location);

  const Path& folder() const { return folder_; }
  const Json& settings() const { return settings_; }
  const Architecture& architecture() const { return architecture_; }
  // A checksum of the weights and of the settings.
  const std::string& identity() const;

  // In the engine's orientation.
  std::vector<float> read(const Parameter& parameter) const;
  void require_tensor(const Parameter& parameter) const;

 private:
  std::pair<const SafetensorsFile*, std::string> locate(const Parameter& parameter) const;

  Path folder_;
  Json settings_;
  Architecture architecture_;
  std::vector<SafetensorsFile> files_;
  mutable std::string identity_;
};

// As the engine's files store it, and as a model of that family does.
Shape stored_shape(const Parameter& parameter);
bool stored_transposed(Family family, const Parameter& parameter);

}  // namespace loramuon
