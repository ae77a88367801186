#pragma once

#include "engine/job/budget.h"
#include "engine/job/device_model.h"
#include "engine/run/checkpoint.h"
#include "engine/train/batch_sampler.h"

namespace loramuon {

struct StepResult {
  Index step = 0, tokens = 0;
  double loss = 0, lr = 0;
  std::optional<Diagnostics> diagnostics;
};

// Takes training steps. They are queued without waiting for the device, and collected in bursts.
class Stepper {
 public:
  Stepper(const Job& job, Device& device, ProcessGroup& processes);

  // The device memory of one of `ranks` equal ranks, and the optimizer's share in elements.
  struct Footprint {
    Index bytes = 0, optimizer_state_elements = 0;
  };
  static Footprint footprint(const ModelSpec& spec, const Device& device, Index ranks = 1);

  const Budget& budget() const { return budget_; }
  const DeviceModel& state() const { return *state_; }
  const Optimizer& optimizer() const { return *state_->optimizer; }
  Index bytes_summed_per_step() const;
  // Weights have their shapes of model.safetensors; the optimizer's state is stacked over layers.
  std::vector<StoredTensor> checkpoint_contents() const;

  // The input tokens of a step's batch, over all ranks.
  Index tokens_in(Index step);

  bool can_queue() const { return queued_ < std::ssize(slots_); }
  void queue(Index step);
  // Waits for the queued steps. The results last until the next call.
  std::span<const StepResult> collect();
  // Whether every weight is finite.
  bool healthy() const;

  // Runs steps operation by operation, not from a recording, so that they can be profiled.
  void set_eager(bool eager) { eager_ = eager; }
  // The time that eager steps have spent in the optimizer.
  double optimizer_seconds() const { return optimizer_seconds_; }

 private:
  // Host memory for one queued step.
  struct Slot {
    std::span<Token> tokens, targets;
    std::span<float> scalars, loss_scale, loss, readings;
  };

  void plan_buckets();
  void plan_slots();
  void run_step(bool diagnose);
  bool diagnoses(Index step) const;

  const Job& job_;
  Device& device_;
  Budget budget_;
  Share share_;  // of the batch
  std::unique_ptr<Collectives> collectives_;
  OptimizerSetup setup_;
  Placed<DeviceModel> state_;
  BatchSampler sampler_;
  std::vector<std::vector<Tensor>> block_buckets_;  // summed as the backward pass completes them
  std::vector<Tensor> last_bucket_;
  Memory staging_;
  std::vector<Slot> slots_;
  std::vector<StepResult> results_;
  std::function<void()> plain_step_, diagnosed_step_;
  Index queued_ = 0;
  bool eager_ = false;
  double optimizer_seconds_ = 0;
};

}  // namespace loramuon
