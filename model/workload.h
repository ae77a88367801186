#pragma once

#include "model/context.h"
#include "model/tuning.h"

namespace loramuon {

enum class Purpose : std::uint8_t { train, evaluate, generate };

// What a Session is made for, and so what it must hold memory for.
struct Workload {
  Purpose purpose = Purpose::train;
  Index sequences = 1;   // of a batch that this rank takes, or that are generated side by side
  Index group_size = 1;  // the most of those that must stay together
  Index workers = 1;     // each takes whole micro-batches through the model
  Index shards = 1;      // of a batch, each with gradients of its own; a multiple of the workers
  MicroBatchLimits limits;
  Index positions = 1;  // of the longest sequence
  Precision precision = Precision::fp32;
  DType activations = DType::f32;
  Checkpointing checkpointing = Checkpointing::none;
  Perturbation perturbation;
  bool saves_softmax = false;    // faster, but quadratic in the length
  bool has_token_table = false;  // faster, if a shard has each token of the vocabulary often
  bool packs_weights = false;    // faster in int8, for a byte or two more for each weight
  bool merges_adapters = false;  // into those packed weights
  std::vector<std::int32_t>
      needed_tokens;  // ascending: the only ones that a packed head needs, if any
  Tuning tuning;

  bool trains() const { return purpose == Purpose::train; }
  bool moves_weights() const { return trains() && perturbation.moves_weights(); }
  // Decoding waits for the KV cache, and beside int8's rounding that of bf16 is small.
  DType cache_type() const { return precision == Precision::int8 ? DType::bf16 : activations; }
};

}  // namespace loramuon
