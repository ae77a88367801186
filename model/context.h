// What every layer is given, beside its inputs.
#pragma once

#include "kernels/device.h"
#include "model/allocator.h"
#include "model/kv_cache.h"
#include "model/parameter_store.h"

namespace loramuon {

// Activation checkpointing: what the backward pass computes again, to save memory.
enum class Checkpointing : std::uint8_t {
  none,
  selective,  // norms, RoPE and the nonlinearity
  full        // each block, from its input
};

// A Linear's matrices as one, in 8 bits: see PackedWeights.
struct PackedLinear {
  Tensor forward;   // [1 or experts, inputs, outputs]
  Tensor backward;  // [1 or experts, outputs, inputs]
  bool has_adapters = false;
};

// What moves on a micro-batch's second trip, and how far: see adversarial.h.
struct Perturbation {
  float epsilon = 0;         // the length of an embedding's move, over its own; 0 for no such trip
  Index first_row = 0;       // those before it begin every example, and stay
  float weight_epsilon = 0;  // the same for each trained matrix

  bool moves_weights() const { return epsilon > 0 && weight_epsilon > 0; }
};

// One trip of a micro-batch through the model.
struct Context {
  Device& device;
  const ParameterStore& parameters;
  const MicroBatch& batch;
  const Scratch& scratch;
  // The rows of each buffer that are computed now. Any before them hold a shared prefix.
  Index first_row = 0, row_count = 0;
  Precision precision = Precision::fp32;         // of attention, and of the weights' gradients
  Precision weight_precision = Precision::fp32;  // of GEMMs with a whole weight matrix
  Precision adapter_precision = Precision::fp32;
  Checkpointing checkpointing = Checkpointing::none;
  Tensor dropout_seeds;                  // [rows, 1]; absent with no dropout
  Tensor rope_table, local_rope_table;   // [positions, rotary_dim]
  Tensor rounded_parameters;             // a bf16 copy of those that are trained, if GEMMs need one
  const KvCache* cache = nullptr;        // in generation
  std::span<const PackedLinear> packed;  // by Linear::index(), if there are any
  Tensor expert_offsets;                 // if the rows are sorted by expert: see GroupedMatmul
  Perturbation perturbation;             // on that second trip
  bool needs_input_gradient = false;     // of the model, or of the block at hand

  // A GEMM with a layer's matrix, or with each expert's own.
  void matmul(const Matmul& gemm) const {
    expert_offsets ? device.run(GroupedMatmul{gemm, expert_offsets}) : device.run(gemm);
  }
  Tensor rows(const Tensor& buffer) const { return buffer.slice_rows(first_row, row_count); }
  Tensor rows_with_prefix(const Tensor& buffer) const {
    return buffer.first_rows(first_row + row_count);
  }
  // The same trip, at other rows.
  Context at_rows(Index first, Index count) const {
    Context other = *this;
    other.first_row = first;
    other.row_count = count;
    return other;
  }
  Context with_prefix() const { return at_rows(0, first_row + row_count); }
  // For buffers with a row for each target.
  Context at_targets() const {
    Context other = at_rows(0, batch.shape.targets);
    if (dropout_seeds) other.dropout_seeds = batch.target_seeds;
    return other;
  }

  // In generation, what a layer remembers of each sequence.
  CarriedState carried(Index layer, Tensor LayerCache::*states) const {
    if (cache == nullptr) return {};
    return {cache->of(layer).*states, batch.state_slots, batch.output_rows};
  }

  bool recomputes() const { return checkpointing == Checkpointing::selective; }
  // What a GEMM reads in place of a parameter's value.
  Tensor operand(const Parameter& parameter) const {
    return parameters.operand(parameter, rounded_parameters);
  }
  // Absent if the parameter is null or frozen.
  Tensor gradient(const Parameter* parameter) const {
    return parameters.gradient(parameter, batch.shard);
  }
};

// FLOPs of the forward and backward pass: for each row, each target, and each score of attention.
struct Flops {
  double row = 0, target = 0, score = 0;
};

}  // namespace loramuon
