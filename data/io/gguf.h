// Writes GGUF files, version 3.
#pragma once

#include <functional>

#include "data/io/json.h"
#include "data/io/safetensors.h"

namespace loramuon {

// By ggml's numbers.
enum class GgufType : std::uint8_t { f32 = 0, f16 = 1, q8_0 = 8, bf16 = 30 };
constexpr Index kQ8Block = 32;

struct GgufTensor {
  TensorToWrite source;  // its shape outermost first, as elsewhere
  GgufType type = GgufType::f32;
};

// Atomically, a tensor at a time. A key's value is a text, a boolean, an integer (u32), a real
// (f32), or a list of texts, integers (i32) or reals.
void write_gguf(const Path& path, const Json& keys, const std::vector<GgufTensor>& tensors);

}  // namespace loramuon
