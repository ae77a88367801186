#pragma once

#include <functional>
#include <map>
#include <vector>

#include "data/io/files.h"

namespace loramuon {

using Metadata = std::map<std::string, std::string>;
using Shape = std::vector<Index>;

// Reads tensors one at a time, so that a model is never in host memory whole.
class SafetensorsFile {
 public:
  static constexpr Index kLargestHeader = 100'000'000;
  static constexpr Index kMostDimensions = 8;
  static constexpr Index kMostElements = Index{1} << 40;

  struct Entry {
    std::string dtype;
    Shape shape;
    Index elements = 1, offset = 0, bytes = 0;
  };

  explicit SafetensorsFile(const Path& path) : SafetensorsFile(open_input(path), path.string()) {}
  SafetensorsFile(std::unique_ptr<std::istream> in, std::string name);

  const std::string& name() const { return name_; }
  const std::map<std::string, Entry>& entries() const { return entries_; }
  const Entry& entry(const std::string& tensor) const;
  // Empty if it is missing.
  std::string metadata(const std::string& key) const;

  // F32, F16 and BF16 all come back as fp32.
  // With a `count`, only that many elements, from `first` on.
  std::vector<float> read(const std::string& tensor, const Shape& expected, Index first = 0,
                          Index count = -1) const;
  // The same, refusing NaN and infinity.
  std::vector<float> read_finite(const std::string& tensor, const Shape& expected, Index first = 0,
                                 Index count = -1) const;
  // Passes on a tensor's bytes as they are, in pieces.
  void copy_bytes(const std::string& tensor,
                  const std::function<void(std::string_view)>& take) const;
  // Throws unless the file holds the checksum that `write_safetensors` gave it.
  void verify_checksum() const;

 private:
  void parse_header();

  std::unique_ptr<std::istream> in_;
  std::string name_, header_;
  std::map<std::string, Entry> entries_;
  Metadata metadata_;
};

struct TensorToWrite {
  std::string name;
  Shape shape;
  std::function<std::vector<float>()> values;
  const SafetensorsFile* source = nullptr;  // if set, its tensor of that name is copied instead
};

// Both throw a DataError that names the tensor.
void require_finite(DType dtype, std::string_view bytes, const std::string& file,
                    const std::string& tensor);
std::string encode_within_range(DType dtype, std::span<const float> values,
                                const std::string& tensor);

// Writes tensors atomically, with a checksum of the whole file in the metadata.
void write_safetensors(const Path& path, const std::vector<TensorToWrite>& tensors,
                       Metadata metadata, const Path& backup = {}, DType type = DType::f32);

}  // namespace loramuon
