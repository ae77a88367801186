#pragma once

#include <vector>

#include "model/block.h"
#include "model/token_table.h"

namespace loramuon {

enum class Purpose : std::uint8_t { train, evaluate, sample };

// What the forward pass keeps for the backward pass, which makes the rest again.
enum class Keeping : std::uint8_t { everything, what_is_dear, block_inputs };

// The largest pass that the model must hold memory for.
struct Workload {
  Purpose purpose = Purpose::train;
  Index lanes = 1;
  Index portions = 1;  // of a batch, each with gradients of its own; a multiple of the lanes
  PassLimits pass;
  Index positions = 1;  // of the longest sequence, or of the cache when sampling
  Precision precision = Precision::fp32;
  DType activations = DType::f32;
  Keeping keeping = Keeping::everything;
  bool attention_memo = false;  // faster, but quadratic in the length
  bool token_table = false;     // faster, if a portion has each token of the vocabulary often
  Holder holder;
};

class Transformer {
 public:
  Transformer(Arenas& arenas, const Architecture& architecture, const Adapters& adapters,
              const Workload& workload);
  Transformer(const Transformer&) = delete;
  Transformer& operator=(const Transformer&) = delete;

  // Fills the position tables. Call once, before any pass.
  void start(Device& device) const;

  // Returns each target's loss, until the lane's next pass.
  Tensor evaluate(Device& device, Index lane, const Batch& batch) const;
  // Also adds `loss_scale` times the gradient of their sum to the portion's gradients, and reports
  // each block as soon as its share is complete. The gradients are whole after a last pass.
  Tensor accumulate_gradients(Device& device, Index lane, const Batch& batch, Scalar loss_scale,
                              Callback<Index> block_done) const;
  // The logits [1, vocabulary] of a batch's one target, after `cached` earlier positions.
  Tensor next_logits(Device& device, const Batch& batch, Index cached) const;

  const Architecture& architecture() const { return architecture_; }
  const ParameterStore& parameters() const { return store_; }

 private:
  // Activations are laid out anew for each pass, so that a small one touches little memory.
  struct Lane {
    Arena own, reused;  // what each block has to itself, and what the next one takes over
    std::vector<Block::Saved> blocks;
    Scratch scratch;
    Tensor last_stream, features;  // [targets, width]
    Tensor logits, projected;      // for a chunk of the targets
    Tensor losses;
  };

  void add_blocks(Arenas& arenas);
  void lay_out(Lane& lane, const PassShape& pass, Index skipped) const;
  void lay_out_blocks(Lane& lane, const PassShape& pass, Index skipped) const;
  Scratch lay_out_scratch(Arena& arena, Index rows, Index skipped) const;
  Pass begin_pass(Device& device, Index lane, const Batch& batch, bool trains) const;
  Tensor forward(const Pass& pass) const;
  void backward(const Pass& pass, Tensor d_stream, Callback<Index> block_done) const;
  void score(Pass pass, const Tensor& features, Scalar loss_scale, const Tensor& d_features) const;

  Architecture architecture_;
  Workload workload_;
  ParameterStore store_;
  const Parameter* embedding_;
  const Parameter* position_table_ = nullptr;
  std::vector<Block> blocks_;
  TokenTable* token_table_ = nullptr;
  Norm final_norm_;
  Linear head_;
  Tensor angles_, local_angles_;  // for RoPE
  std::vector<Tensor> caches_;    // when sampling, for each block: [2, positions, key width]
  mutable std::vector<Lane> lanes_;
};

}  // namespace loramuon
