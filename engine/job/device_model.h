#pragma once

#include "engine/job/layout.h"
#include "kernels/placed.h"
#include "optim/optimizer.h"

namespace loramuon {

// One pass of a step, and where it runs.
struct LanePass {
  Device& device;
  Index lane;
  Batch batch;
};

// Everything that a job keeps in device memory. Build it as Placed<DeviceModel>.
struct DeviceModel {
  // `setup` is needed only for training.
  DeviceModel(Arenas& arenas, const ModelSpec& spec, const Layout& chosen,
              const OptimizerSetup& setup = {});

  // Splits the first `sequences` of the token buffers into portions and those into passes. A lane
  // that is free takes the next portion.
  void for_each_pass(Device& device, Index sequences, Callback<const LanePass&> run) const;

  Layout layout;
  Transformer model;
  Tensor tokens, targets, losses;  // [sequences * length, 1]
  Tensor loss_scale, loss;         // one over the count of targets, and the summed loss
  std::optional<Optimizer> optimizer;
};

}  // namespace loramuon
