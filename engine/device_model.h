#pragma once

#include "engine/job.h"
#include "kernels/placed.h"
#include "model/transformer.h"
#include "optim/optimizer.h"

namespace loramuon {

// How one rank's sequences are spread over a device's lanes and over passes.
struct Layout {
  Index sequences = 0;
  Workload workload;
};

Layout choose_layout(const ModelSpec& spec, const Device& device, Purpose purpose, Index sequences);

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

// The position tables, the pretrained weights and the initial values of the rest.
void load_initial_weights(Device& device, const DeviceModel& state, const ModelSpec& spec,
                          bool with_trainable);

struct Evaluation {
  double loss = 0;  // nats per target
  Index targets = 0;
};

// Every rank must call it: each takes a share of the rows, and they exchange one sum.
Evaluation evaluate(Device& device, const DeviceModel& state, const Dataset& data,
                    ProcessGroup& processes);

}  // namespace loramuon
