// The weights of a Hugging Face model folder.
#pragma once

#include "data/io/json.h"
#include "engine/exchange/tensor_layout.h"

namespace loramuon {

class SafetensorsWeights final : public StoredWeights {
 public:
  SafetensorsWeights(const Path& folder, Json settings, const Architecture& architecture);

  // False for a head that claims to be tied and differs from the embedding, as in `transformers`.
  bool ties_head() const { return ties_head_; }

  // A tensor by the name that a text model has for it. The file is null if it is missing.
  using Place = std::pair<const SafetensorsFile*, std::string>;
  Place look_up(const std::string& name) const;
  const std::vector<SafetensorsFile>& files() const { return files_; }

  Holding find(const Parameter& parameter) const override;
  void read(const Parameter& parameter, const ChunkSink& take) const override;
  std::string identity() const override;

 private:
  // Each with its file, and under its name there.
  std::vector<std::pair<const SafetensorsFile*, StoredPart>> locate(
      const Parameter& parameter) const;

  Path folder_;
  Json settings_;
  Family family_;
  bool ties_head_;
  std::vector<SafetensorsFile> files_;
  mutable std::shared_ptr<const char>
      mapped_;  // the file with a per-layer table, once it is needed
};

}  // namespace loramuon
