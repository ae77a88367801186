// A pretrained model: a Hugging Face folder or a GGUF file.
#pragma once

#include "data/io/json.h"
#include "engine/exchange/sampling_settings.h"
#include "engine/exchange/stored_weights.h"

namespace loramuon {

class BaseModel {
 public:
  // `location` is a path or a model id. Refuses, by name, what the layers cannot compute.
  // A `commit` pins the revision of an id.
  explicit BaseModel(const std::string& location, const std::string& commit = "");

  // That of its tokenizer's files. Those of a GGUF file are written to the user's cache.
  const Path& folder() const { return folder_; }
  // Empty unless it came from the hub.
  const std::string& commit() const { return commit_; }
  const Json& settings() const { return settings_; }
  const Architecture& architecture() const { return architecture_; }
  bool claims_tied_head() const { return claims_tied_head_; }
  const StoredWeights& weights() const { return *weights_; }

  Sampling sampling() const;

  const std::string& identity() const;
  // In the engine's orientation.
  std::vector<float> read(const Parameter& parameter) const;

 private:
  void open_folder(const std::string& location, const std::string& commit);
  void open_gguf(const Path& file);

  Path folder_;
  std::string commit_;
  Json settings_;
  Architecture architecture_;
  bool claims_tied_head_ = false;
  std::unique_ptr<StoredWeights> weights_;
  mutable std::string identity_;
};

}  // namespace loramuon
