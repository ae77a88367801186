#pragma once

#include "model/model.h"

namespace loramuon {

// For generation on a CPU: each Linear with its adapter merged in, rounded to 8 bits, and laid out
// as the integer GEMM reads it. It is a copy, and does not follow later training.
class PackedWeights {
 public:
  // With `tokens`, which must ascend, the head gives only their logits.
  PackedWeights(Device& cpu, const Model& model, std::span<const std::int32_t> tokens = {});

  static Index bytes_for(const Model& model);
  // [outputs, inputs], by Linear::index().
  std::span<const Tensor> tensors() const { return tensors_; }

 private:
  Memory memory_;
  std::vector<Tensor> tensors_;
};

}  // namespace loramuon
