#pragma once

#include "engine/job/model_spec.h"
#include "model/session.h"
#include "optim/optimizer.h"

namespace loramuon {

// Everything that training keeps in device memory. Build it as Placed<TrainingState>, so that the
// activations and the optimizer's scratch share one place.
struct TrainingState {
  TrainingState(Arenas& arenas, const ModelSpec& spec, const Workload& workload,
                const Holder& holder, const OptimizerSetup& setup);

  Model model;
  Session session;
  Tensor shard_losses, micro_batch_losses;  // [shards, 1, 1]: summed so far, and of the latest
  Tensor target_weight;                     // [1, 1, 1]: one over the count of targets
  Tensor loss;                              // [1, 1, 1]: summed over the batch
  Optimizer optimizer;
};

}  // namespace loramuon
