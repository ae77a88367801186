#include "engine/train/validation.h"

#include <array>

#include "engine/job/feeder.h"
#include "engine/train/signals.h"

namespace loramuon {

Evaluation evaluate(Device& device, const DeviceModel& state, const Dataset& data,
                    ProcessGroup& processes) {
  Feeder feeder(state, processes.rank(), processes.size());
  TokenList staging(feeder.staging_words());
  std::vector<Sequence> batch;
  std::array<double, 3> totals{};  // loss, targets, ranks that stopped early
  const Index step = state.layout.sequences * processes.size();
  for (Index done = 0; done < data.rows(); done += step) {
    if (stop_requested()) {
      totals[2] = 1;
      break;
    }
    batch.clear();
    for (Index row = done; row < std::min(done + step, data.rows()); ++row)
      batch.push_back(data.row(row));
    feeder.load(data, batch);
    std::vector<double> sums(state.layout.workload.portions);
    feeder.for_each_pass(device, staging, 0, [&](const LanePass& pass) {
      for (const float loss :
           pass.device.read(state.model.evaluate(pass.device, pass.lane, pass.batch)))
        sums[pass.batch.portion] += loss;
    });
    for (const double sum : sums) totals[0] += sum;
    totals[1] += static_cast<double>(feeder.work().targets);
  }
  processes.sum(totals);
  return {totals[0] / totals[1], static_cast<Index>(totals[1]), totals[2] > 0};
}

}  // namespace loramuon
