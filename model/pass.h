#pragma once

#include "kernels/device.h"
#include "model/parameter_store.h"

namespace loramuon {

// Buffers that all layers share in the backward pass, each with a row per token.
struct BackwardScratch {
  Tensor d_stream, d_normed;  // [width]
  Tensor wide;                // gradients inside attention, or inside the MLP
  Tensor d_projected;         // [rank]
  Tensor normalized;          // a norm's output before its gain, if gains train
};

// Whole sequences of one length, a row per token. `tokens` and `targets` are i32 [rows, 1].
struct Batch {
  Tensor tokens, targets;
  Tensor losses;  // receives each row's loss
  Index length = 0;
  bool first = true, last = true;  // of the passes of its portion, which one lane makes
  Index portion = 0;
};

// One trip of some sequences through the model, on one lane.
struct Pass {
  Device& device;
  const ParameterStore& parameters;
  const BackwardScratch& scratch;
  const Batch& batch;
  Index lane;  // whose activations
  Index sequences, length;
  Index first_position;  // above 0 only when a key-value cache holds the earlier ones
  Precision precision;

  Index rows() const { return sequences * length; }
  // Buffers are sized for the largest pass.
  Tensor live(const Tensor& buffer) const { return buffer.first_rows(rows()); }
  // [rows, cols] as [sequences, length, cols].
  Tensor by_sequence(const Tensor& x) const {
    return {x.address, x.dtype, sequences, length, x.cols, length * x.row_stride, x.row_stride, 1};
  }
  Tensor gradient(const Parameter* parameter) const {
    return parameters.gradient(parameter, batch.portion);
  }
  void matmul(const Tensor& out, const Tensor& a, const Tensor& b, float alpha = 1,
              float beta = 0) const {
    device.run(Matmul{out, a, b, alpha, beta, precision});
  }
};

inline Tensor value_of(const Parameter* parameter) {
  return parameter != nullptr ? parameter->value : Tensor();
}

}  // namespace loramuon
