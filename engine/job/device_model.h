#pragma once

#include "engine/job/layout.h"
#include "kernels/placed.h"
#include "optim/optimizer.h"

namespace loramuon {

// Everything that a job keeps in device memory. Build it as Placed<DeviceModel>.
struct DeviceModel {
  // `setup` is needed only for training.
  DeviceModel(Arenas& arenas, const ModelSpec& spec, const Layout& chosen,
              const OptimizerSetup& setup = {});

  Layout layout;
  Transformer model;
  Tensor inputs;               // i32 [lanes, words, 1]: the Batch of each lane's pass
  Tensor losses, pass_losses;  // [portions, 1, 1]: summed, and of the latest pass
  Tensor loss_scale, loss;     // one over the count of targets, and the summed loss
  std::optional<Optimizer> optimizer;
};

}  // namespace loramuon
