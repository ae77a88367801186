// The weights of a GGUF file, which is mapped and stays in its own blocks.
#pragma once

#include "data/io/gguf.h"
#include "engine/exchange/stored_weights.h"

namespace loramuon {

class GgufWeights final : public StoredWeights {
 public:
  explicit GgufWeights(const Path& path);

  const std::string& name() const { return name_; }
  const GgufHeader& header() const { return header_; }
  // The values of a small tensor, by the file's name for it.
  std::vector<float> values_of(const std::string& tensor) const;
  // Once the header has given the architecture. Refuses a tensor that the model would leave unused.
  void bind(const Architecture& architecture, bool interleaves);

  Holding find(const Parameter& parameter) const override;
  void read(const Parameter& parameter, const ChunkSink& take) const override;
  std::string identity() const override;

 private:
  const GgufHeader::Entry& entry_of(const std::string& tensor) const;
  const GgufHeader::Entry& entry_of(const Parameter& parameter) const;
  bool is_interleaved(const Parameter& parameter) const;

  std::string name_;
  Index size_;
  File file_;
  std::shared_ptr<const char> mapped_;
  GgufHeader header_;
  Index interleaved_head_ = 0;  // the size of a head, if its rows are interleaved
};

}  // namespace loramuon
