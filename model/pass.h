// What every layer is given.
#pragma once

#include <algorithm>

#include "kernels/device.h"
#include "model/packing.h"
#include "model/parameter_store.h"

namespace loramuon {

// Buffers that all layers share, each with a row per token or per target, whichever are more.
struct Scratch {
  Tensor branch;                        // [width]
  Tensor d_stream, d_picked, d_normed;  // [width]
  Tensor wide;                          // gradients inside attention, or inside the MLP
  Tensor d_projected;                   // [3 * rank]
  Tensor normalized;                    // a norm's output before its gain, if gains train
  Tensor dropped;                       // an adapter's input, under dropout
};

// Deals out tensors of rows. Each has `skipped` rows before it, and with them room for `height`.
struct Shelf {
  Arena& arena;
  Index skipped = 0, height = 0;

  // Rows whose distance is a multiple of a large power of two compete for a few places in a cache.
  static constexpr Index kPadding = 16;
  static Index stride_for(Index cols) {
    return cols % 256 == 0 && cols > 0 ? cols + kPadding : cols;
  }

  Tensor take(Index rows, Index cols, DType dtype = DType::f32) const {
    return arena.take(std::max(skipped + rows, height), stride_for(cols), dtype)
        .slice_rows(skipped, rows)
        .slice_cols(0, cols);
  }
  Tensor take_like(const Tensor& model) const { return take(model.rows, model.cols, model.dtype); }
};

// Where a block's activations lie. An arena that the next block reuses keeps nothing.
struct Room {
  Shelf input;  // the stream that enters
  Shelf dear;   // what only a product or attention would give again
  Shelf cheap;  // what a norm, a rotation or the nonlinearity would
  DType dtype;  // of all but the stream and the statistics, which are fp32
};

// One trip of some tokens through the model, on one lane.
struct Pass {
  Device& device;
  const ParameterStore& parameters;
  const Scratch& scratch;
  const Batch& batch;
  Index lane;
  Precision precision, weight_precision;  // the latter for products with a whole weight matrix
  bool redoes_cheap;                      // the backward pass must make what is cheap again
  Tensor noise;                           // of the rows at hand; absent with no dropout

  Tensor gradient(const Parameter* parameter) const {
    return parameters.gradient(parameter, batch.portion);
  }
  Tensor operand(const Parameter& parameter) const { return parameters.operand(parameter); }
  // A tensor of rows, together with those that the pass skips.
  Tensor with_stem(Tensor x) const {
    x.address -= static_cast<std::uintptr_t>(bytes_in(x.dtype, batch.skipped * x.row_stride));
    x.rows += batch.skipped;
    return x;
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
