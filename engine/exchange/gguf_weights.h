// The weights of a GGUF file, which is mapped and stays in its own blocks.
#pragma once

#include "data/io/gguf.h"
#include "engine/exchange/tensor_layout.h"

namespace loramuon {

class GgufWeights final : public StoredWeights {
 public:
  // Any one file of a split model stands for all of them.
  explicit GgufWeights(const Path& path);

  const std::string& name() const { return files_.front()->name; }
  const Json& keys() const { return files_.front()->header.keys; }
  bool has(const std::string& tensor) const { return tensors_.contains(tensor); }
  const Shape& shape_of(const std::string& tensor) const { return find_tensor(tensor).entry.shape; }
  // The values of a small tensor, by the file's name for it.
  std::vector<float> values_of(const std::string& tensor) const;
  // Once the keys have given the architecture. Refuses a tensor that the model would leave unused.
  void bind(const Architecture& architecture, const GgufFamily& family);

  Holding find(const Parameter& parameter) const override;
  void read(const Parameter& parameter, const ChunkSink& take) const override;
  std::string identity() const override;

 private:
  struct MappedFile {
    explicit MappedFile(const Path& path);

    std::string name;
    Index size;
    File file;
    std::shared_ptr<const char> bytes;
    GgufHeader header;
  };
  struct Stored {
    const MappedFile& in;
    const GgufHeader::Entry& entry;
  };

  void open_split_files();
  const Stored& find_tensor(const std::string& tensor) const;
  const Stored& find_part(const StoredPart& part) const;
  bool is_harmless(const std::string& tensor) const;

  std::vector<std::unique_ptr<MappedFile>> files_;
  std::map<std::string, Stored> tensors_;
  Architecture shape_;
  GgufFamily family_;
};

}  // namespace loramuon
