#include "engine/job/training_state.h"

namespace loramuon {

TrainingState::TrainingState(Arenas& arenas, const ModelSpec& spec, const Workload& workload,
                             const Holder& holder, const OptimizerSetup& setup)
    : model(arenas, spec.architecture, spec.adapters, workload.shards, holder),
      session(arenas, model, workload),
      shard_losses(arenas.lasting.take_scalars(workload.shards)),
      micro_batch_losses(arenas.lasting.take_like(shard_losses)),
      target_weight(arenas.lasting.take_scalars(1)),
      loss(arenas.lasting.take_scalars(1)),
      optimizer(arenas, model.parameters().groups(), model.parameters().gradients(0), setup) {}

}  // namespace loramuon
