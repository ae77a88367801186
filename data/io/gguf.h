// GGUF files, version 3.
#pragma once

#include "data/io/json.h"
#include "data/io/safetensors.h"

namespace loramuon {

struct GgufTensor {
  using Sink = std::function<void(std::span<const float>)>;

  std::string name;
  Shape shape;                              // outermost first, as elsewhere
  std::function<void(const Sink&)> values;  // gives them in order, in pieces of whole rows
  DType type = DType::f32;
};

// Atomically, a tensor at a time. A key's value is a text, a boolean, an integer (u32), a real
// (f32), or a list of texts, booleans, integers (i32) or reals.
void write_gguf(const Path& path, const Json& keys, const std::vector<GgufTensor>& tensors);

// All that a file says before its tensors' values.
struct GgufHeader {
  static constexpr Index kMostEntries = 1 << 16;                        // of keys, and of tensors
  static constexpr Index kMostListItems = 1 << 22, kLargest = 1 << 28;  // in all

  struct Entry {
    DType dtype;
    Shape shape;
    Index offset, bytes;  // within the file
  };

  GgufHeader(std::string_view file, const std::string& name);

  Json keys = Json::object();
  std::map<std::string, Entry> tensors;
};

// By its name or by its first bytes.
bool is_gguf_file(const Path& path);

}  // namespace loramuon
