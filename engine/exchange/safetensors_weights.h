// The weights of a Hugging Face model folder.
#pragma once

#include "data/io/json.h"
#include "engine/exchange/stored_weights.h"

namespace loramuon {

class SafetensorsWeights final : public StoredWeights {
 public:
  SafetensorsWeights(const Path& folder, Json settings, const Architecture& architecture);

  // False for a head that claims to be tied and differs from the embedding, as in `transformers`.
  bool ties_head() const { return ties_head_; }

  Holding find(const Parameter& parameter) const override;
  void read(const Parameter& parameter, const ChunkSink& take) const override;
  std::string identity() const override;

 private:
  using Place = std::pair<const SafetensorsFile*, std::string>;
  // The file is null if the tensor is missing.
  Place look_up(const std::string& parameter) const;
  Place locate(const Parameter& parameter) const;

  Path folder_;
  Json settings_;
  Family family_;
  bool ties_head_;
  std::vector<SafetensorsFile> files_;
};

}  // namespace loramuon
