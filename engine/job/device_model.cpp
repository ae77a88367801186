#include "engine/job/device_model.h"

#include "kernels/turns.h"

namespace loramuon {

DeviceModel::DeviceModel(Arenas& arenas, const ModelSpec& spec, const Layout& chosen,
                         const OptimizerSetup& setup)
    : layout(chosen),
      model(arenas, spec.architecture, spec.adapters, layout.workload),
      tokens(arenas.lasting.take(layout.sequences * layout.workload.length, 1, DType::i32)),
      targets(arenas.lasting.take(tokens.rows, 1, DType::i32)),
      losses(arenas.lasting.take(tokens.rows, 1)),
      loss_scale(arenas.lasting.take_scalars(1)),
      loss(arenas.lasting.take_scalars(1)) {
  if (layout.workload.purpose == Purpose::train) {
    optimizer.emplace(arenas, model.parameters().groups(), model.parameters().gradients(0), setup);
  }
}

void DeviceModel::for_each_pass(Device& device, Index sequences,
                                Callback<const LanePass&> run) const {
  const Workload& workload = layout.workload;
  Turns portions(workload.portions, workload.lanes);
  device.on_lanes(workload.lanes, [&](Device& lane_device, Index lane) {
    portions.take(lane, [&](Index portion) {
      const Share share = portion_of(sequences, portion, workload);
      for (Index done = 0; done < share.count; done += workload.sequences) {
        const Index count = std::min(workload.sequences, share.count - done);
        const auto rows = [&](const Tensor& all) {
          return all.slice_rows((share.begin + done) * workload.length, count * workload.length);
        };
        run({lane_device,
             lane,
             {rows(tokens), rows(targets), rows(losses), workload.length, done == 0,
              done + count == share.count, portion}});
      }
    });
  });
}

}  // namespace loramuon
