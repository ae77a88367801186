#include "engine/train/validation.h"

#include <array>

#include "engine/job/feeder.h"
#include "engine/train/signals.h"

namespace loramuon {

Evaluation evaluate(Device& device, Session& session, const Dataset& data,
                    ProcessGroup& processes) {
  Feeder feeder(session, processes.rank(), processes.size());
  TokenList staging(feeder.staging_words());
  std::vector<Sequence> batch;
  std::array<double, 3> totals{};  // loss, targets, ranks that stopped early
  const Index step = session.workload().sequences * processes.size();
  for (Index done = 0; done < data.rows(); done += step) {
    if (stop_requested()) {
      totals[2] = 1;
      break;
    }
    batch.clear();
    for (Index row = done; row < std::min(done + step, data.rows()); ++row)
      batch.push_back(data.row(row));
    feeder.load(data, batch);
    std::vector<double> sums(session.workload().shards);
    feeder.for_each_micro_batch(device, staging, 0, [&](const WorkItem& item) {
      for (const float loss :
           item.device.read(session.evaluate(item.device, item.worker, item.batch)))
        sums[item.batch.shard] += loss;
    });
    for (const double sum : sums) totals[0] += sum;
    totals[1] += static_cast<double>(feeder.work().targets);
  }
  processes.sum(totals);
  return {totals[0] / totals[1], static_cast<Index>(totals[1]), totals[2] > 0};
}

}  // namespace loramuon
