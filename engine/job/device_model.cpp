#include "engine/job/device_model.h"

namespace loramuon {

DeviceModel::DeviceModel(Arenas& arenas, const ModelSpec& spec, const Layout& chosen,
                         const OptimizerSetup& setup)
    : layout(chosen),
      model(arenas, spec.architecture, spec.adapters, layout.workload),
      inputs(arenas.lasting.take(layout.workload.lanes,
                                 Batch::kWordsPerRow * layout.workload.pass.rows, 1, DType::i32)),
      losses(arenas.lasting.take_scalars(layout.workload.portions)),
      pass_losses(arenas.lasting.take_like(losses)),
      loss_scale(arenas.lasting.take_scalars(1)),
      loss(arenas.lasting.take_scalars(1)) {
  if (layout.workload.purpose == Purpose::train) {
    optimizer.emplace(arenas, model.parameters().groups(), model.parameters().gradients(0), setup);
  }
}

}  // namespace loramuon
