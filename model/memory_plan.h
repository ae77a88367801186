#pragma once

#include <optional>

#include "model/model.h"
#include "model/workload.h"

namespace loramuon {

// All buffers of one micro-batch.
struct Activations {
  Scratch scratch;
  Model::Saved model;
  Head::Saved head;
  Tensor d_hidden;  // [targets, d_model]
};

// The memory of one worker. It has room for the workload's largest micro-batch, and is laid out
// anew for each size, so that a small one touches little of it.
class MemoryPlan {
 public:
  MemoryPlan(Arena& arena, const Model& model, const Workload& workload);

  void lay_out(const Capacity& capacity);
  const Activations& activations() const { return activations_; }

 private:
  RowAllocator allocator(Arena& arena, Index rows) const;
  ActivationAllocator activation_allocator(const Capacity& capacity);
  Scratch lay_out_scratch(Index rows);

  const Model& model_;
  const Workload& workload_;
  Arena kept_;                       // lasts through the backward pass
  Arena per_block_;                  // each block overwrites what the one before left there
  Arena gradients_;                  // each sublayer does
  std::vector<SharedKv> shared_kv_;  // by layer
  std::optional<TokenTable> token_table_;
  Activations activations_;
};

}  // namespace loramuon
