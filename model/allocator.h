// Where layers get the buffers for their activations.
#pragma once

#include <span>

#include "kernels/arena.h"
#include "model/micro_batch.h"

namespace loramuon {

// Buffers that all layers use in turn, each with a row for every token.
struct Scratch {
  Tensor branch;       // [rows, d_model]: a sublayer's output, until the next norm adds it
  Tensor d_residual;   // [rows, d_model]
  Tensor d_normed;     // [rows, d_model]
  Tensor d_lora;       // [rows, a few ranks]: the gradient of LoRA's hidden values
  Tensor normalized;   // a norm's output before its gain, if gains are trained
  Tensor dropped;      // an adapter's input, under dropout
  Tensor row_scalars;  // [rows, 1], in adversarial training
  Tensor per_layer_inputs, d_per_layer_inputs;  // [rows, layers * per_layer_dim]
};

// A layer's keys and values, for the later layers that reuse them.
struct SharedKv {
  Tensor key, value;  // [rows, kv_dim]
  Tensor gradient;    // [rows, 2 kv_dim]: what those layers have summed so far
};

// Hands out buffers of `rows` rows.
struct RowAllocator {
  static constexpr Index kPadding = 16;

  Tensor take(Index cols, DType dtype) const {
    const Index padding = cols > 0 && cols % padded_multiple == 0 ? kPadding : 0;
    return arena->take(rows, cols + padding, dtype).slice_cols(0, cols);
  }
  Tensor take(Index cols) const { return take(cols, usual_dtype); }

  Arena* arena;
  Index rows, padded_multiple;
  DType usual_dtype;  // the residual stream and statistics are always fp32
};

// A layer says what kind of activation each buffer holds. MemoryPlan decides which kinds last
// until the backward pass.
struct ActivationAllocator {
  RowAllocator block_input;  // the residual stream where it enters a block
  RowAllocator saved;        // what only a GEMM or attention could give again
  RowAllocator recomputed;   // what a norm, RoPE or the nonlinearity gives
  RowAllocator gradient;     // for one sublayer's backward pass; no rows unless it trains
  RowAllocator lasting;      // what later blocks read, under any checkpointing
  const Scratch& scratch;
  std::span<SharedKv> shared_kv;   // by layer
  Index prefix = 0;                // the rows of a shared prefix
  Index saved_softmax_length = 0;  // of the sequences, if attention is to save its softmax
  bool is_at_output_rows = false;

  // The same, for buffers of another height.
  ActivationAllocator with_rows(Index rows) const {
    ActivationAllocator other = *this;
    other.block_input.rows = other.saved.rows = other.recomputed.rows = rows;
    if (gradient.rows > 0) other.gradient.rows = rows;
    return other;
  }
  // For the layers after OutputRows, which see no prefix.
  ActivationAllocator at_output_rows(Index rows) const {
    ActivationAllocator other = with_rows(rows);
    other.prefix = 0;
    other.is_at_output_rows = true;
    return other;
  }
  // Sublayers take turns in the backward pass, so each reuses the gradients of the one before.
  void begin_sublayer() const { gradient.arena->rewind(); }
};

}  // namespace loramuon
