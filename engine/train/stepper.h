#pragma once

#include <map>

#include "engine/job/budget.h"
#include "engine/job/feeder.h"
#include "engine/job/training_state.h"
#include "engine/objective/objective.h"
#include "engine/run/checkpoint.h"
#include "kernels/placed.h"

namespace loramuon {

struct StepResult {
  Index step = 0, tokens = 0;
  Metrics metrics;
  double lr = 0;
  double flops = 0;  // this rank's, with nothing for padding or for what is made twice
  std::optional<Diagnostics> diagnostics;
};

// Takes training steps. Supervised ones are queued without waiting for the device, and collected in
// bursts.
class Stepper {
 public:
  Stepper(const Job& job, Device& device, ProcessGroup& processes);

  // The device memory of one of `ranks` equal ranks, and the optimizer's share in elements.
  struct Footprint {
    Index bytes = 0, optimizer_state_elements = 0;
  };
  static Footprint footprint(const ModelSpec& spec, const Device& device, Index ranks = 1);

  const Budget& budget() const { return budget_; }
  const Model& model() const { return state_->model; }
  Session& session() const { return state_->session; }
  const Optimizer& optimizer() const { return state_->optimizer; }
  Objective& objective() const { return *objective_; }
  Index bytes_summed_per_step() const;
  // Weights have their shapes of model.safetensors; the optimizer's state is stacked over layers.
  std::vector<StoredTensor> checkpoint_contents() const;

  // Call this once the model has its frozen weights, before the objective is used. `queue` does.
  void pack_weights();
  // For timing the first steps with no trainer: computes any reference that they need.
  void prepare_for(Index steps);

  bool can_queue() const { return queued_ < std::ssize(slots_); }
  void queue(Index step);
  // Waits for the queued steps. The results last until the next call.
  std::span<const StepResult> collect();
  // Compares the ranks' weights by a checksum. If they differ, copies the leader's and returns
  // true.
  bool realign_replicas(ProcessGroup& processes);
  // Whether every weight is finite.
  bool healthy() const;

  // Runs steps operation by operation, not from a recording, so that they can be profiled.
  void set_eager(bool eager) { eager_ = eager; }
  // The time that eager steps have spent in the optimizer.
  double optimizer_seconds() const { return optimizer_seconds_; }

 private:
  // Host memory for one queued step.
  struct Slot {
    std::span<Token> words;
    std::span<float> scalars, target_weight, loss, readings;
  };

  void plan_buckets();
  void plan_slots();
  void step_with_one_weight(const Slot& slot, std::uint64_t dropout_seed, bool diagnose);
  Metrics step_with_log_probs(const Batch& batch, const Slot& slot, std::uint64_t dropout_seed,
                              bool diagnose);
  void run_micro_batch(const WorkItem& item);
  void finish_step(bool diagnose);
  void replay(const WorkItem& item, bool diagnose);
  Tensor gradients(Index shard) const;
  bool diagnoses(Index step) const;

  const Job& job_;
  Device& device_;
  ProcessGroup& processes_;
  Budget budget_;
  std::unique_ptr<Collectives> collectives_;
  OptimizerSetup setup_;
  Placed<TrainingState> state_;
  std::unique_ptr<Objective> objective_;
  Feeder feeder_;
  std::vector<std::vector<Tensor>> block_buckets_;  // summed as the backward pass completes them
  std::vector<Tensor> last_bucket_;
  Memory staging_;
  std::vector<Slot> slots_;
  std::vector<StepResult> results_;
  // By the shape of a micro-batch, whether it ends the step, and whether that diagnoses.
  std::map<std::tuple<MicroBatchShape, bool, bool>, std::function<void()>> recordings_;
  Index queued_ = 0;
  bool eager_ = false, has_begun_ = false;
  double optimizer_seconds_ = 0;
};

}  // namespace loramuon
