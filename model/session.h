#pragma once

#include <deque>

#include "model/adversarial.h"
#include "model/memory_plan.h"
#include "model/packed_weights.h"

namespace loramuon {

// Runs a Model on one Workload, and holds the activations for that. What its methods return lasts
// until the worker's next micro-batch.
class Session {
 public:
  Session(Arenas& arenas, const Model& model, const Workload& workload);
  Session(const Session&) = delete;
  Session& operator=(const Session&) = delete;

  // Fills the RoPE tables. Call it once, before all else.
  void start(Device& device) const;
  // If the workload packs the weights, call this once the model has them.
  void pack_weights(Device& device) const;
  // Uses another session's packed weights, if it has any.
  void share_packed_weights(const Session& other) { packed_linears_ = other.packed_linears_; }
  // `words` must stay untouched until the device has taken them.
  MicroBatch upload(Device& device, Index worker, std::span<const std::int32_t> words,
                    const MicroBatchShape& shape) const;

  // Returns each target's loss, -log p: [targets, 1]. Only `as_in_training` does it use integers.
  Tensor evaluate(Device& device, Index worker, const MicroBatch& batch,
                  bool as_in_training = false);
  // The same, and adds the gradient of sum(weights * losses) to the shard's: see Head::losses. The
  // gradients are whole after the shard's last micro-batch. With a perturbation, half of the
  // gradient is that of the perturbed model.
  Tensor accumulate_gradients(Device& device, Index worker, const MicroBatch& batch, Scalar weights,
                              Callback<Index> block_done);
  // The same, for weights that follow from the losses.
  void accumulate_gradients(Device& device, Index worker, const MicroBatch& batch,
                            Head::Weigher weigh);
  // Adds continuations to the cache, and returns the logits that follow each: [targets,
  // vocabulary].
  Tensor next_logits(Device& device, const MicroBatch& batch, const KvCache& cache);

  const Model& model() const { return model_; }
  const Workload& workload() const { return workload_; }

 private:
  Context begin(Device& device, Index worker, const MicroBatch& batch);
  Context begin_training(Device& device, Index worker, const MicroBatch& batch);
  Tensor forward_and_backward(const Context& ctx, Index worker, Scalar weights,
                              Callback<Index> block_done) const;
  void round_parameters(Device& device) const;
  void use_own_precision(Context& ctx) const;
  Precision for_adapters(Precision precision) const;

  const Model& model_;
  Workload workload_;
  Tensor inputs_;                         // i32 [workers, words, 1]
  Tensor rope_table_, local_rope_table_;  // [positions, rotary_dim]
  Tensor rounded_parameters_;
  std::optional<WeightPerturbation> weight_perturbation_;
  std::optional<PackedWeights> packed_;
  std::span<const PackedLinear> packed_linears_;  // those, or another session's
  std::deque<MemoryPlan> plans_;                  // by worker
};

}  // namespace loramuon
