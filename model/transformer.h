#pragma once

#include <vector>

#include "model/block.h"

namespace loramuon {

enum class Purpose : std::uint8_t { train, evaluate, sample };

// The largest pass that the model must hold memory for.
struct Workload {
  Purpose purpose = Purpose::train;
  Index lanes = 1;
  Index portions = 1;  // of a batch, each with gradients of its own; a multiple of the lanes
  Index sequences = 1, length = 1;  // on each lane
  Index context = 0;                // when sampling: the positions of the cache
  Precision precision = Precision::fp32;
  bool recompute = false;       // keep only each block's input, and run the block again going back
  bool attention_memo = false;  // faster, but quadratic in the length
  bool token_table = false;     // faster, if a portion has each token of the vocabulary often
};

class Transformer {
 public:
  Transformer(Arenas& arenas, const Architecture& architecture, const Adapters& adapters,
              const Workload& workload);
  Transformer(const Transformer&) = delete;
  Transformer& operator=(const Transformer&) = delete;

  // Fills the position tables. Call once, before any pass.
  void start(Device& device) const;

  void evaluate(Device& device, Index lane, const Batch& batch) const;
  // Also adds `loss_scale` times the gradient of the summed loss to the portion's gradients, and
  // reports each block as soon as its share is complete. The gradients are whole after a last pass.
  void accumulate_gradients(Device& device, Index lane, const Batch& batch, Scalar loss_scale,
                            Callback<Index> block_done) const;
  // The logits [1, vocabulary] after `tokens`, which follow `first_position` cached ones.
  Tensor next_logits(Device& device, const Tensor& tokens, Index first_position) const;

  const Architecture& architecture() const { return architecture_; }
  const ParameterStore& parameters() const { return store_; }

 private:
  struct Lane {
    std::vector<Block::Saved> blocks;
    Tensor branch, last_stream, features;  // [width]
    Tensor logits;                         // [a chunk of rows, vocabulary]
    BackwardScratch scratch;
  };

  Lane plan_lane(Arena& arena) const;
  Pass begin_pass(Device& device, Index lane, const Batch& batch, Index first_position = 0) const;
  Tensor angles(const Pass& pass) const {
    return angles_.slice_rows(pass.first_position, pass.length);
  }
  Tensor positions(const Pass& pass) const {
    return positions_.slice_rows(pass.first_position, pass.rows());
  }
  Residual block_forward(const Pass& pass, Index layer, const Residual& in) const;
  Tensor forward(const Pass& pass, const Batch& batch) const;
  void score(const Pass& pass, const Tensor& features, const Batch& batch, Scalar loss_scale,
             const Tensor& d_features) const;

  Architecture architecture_;
  Workload workload_;
  ParameterStore store_;
  const Parameter* embedding_;
  const Parameter* position_table_ = nullptr;
  const Parameter* head_ = nullptr;
  std::vector<Block> blocks_;
  Norm final_norm_;
  Tensor angles_;     // for RoPE
  Tensor positions_;  // for the learned table: each row's position
  std::vector<Lane> lanes_;
};

}  // namespace loramuon
