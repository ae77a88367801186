#include "engine/objective/policy.h"

#include "engine/job/feeder.h"
#include "engine/run/signals.h"

namespace loramuon {

LogProbs Policy::log_probs(const Batch& batch, Arithmetic arithmetic) const {
  Feeder feeder(session, processes.rank(), processes.size());
  TokenList staging(feeder.staging_words());
  LogProbs sums(batch.size());
  feeder.load(batch);
  feeder.for_each_micro_batch(device, staging, 0, [&](const WorkItem& item) {
    const Tensor losses =
        session.evaluate(item.device, item.worker, item.batch, arithmetic == Arithmetic::training);
    item.store_log_probs(item.device.read(losses), sums);
  });
  processes.sum(sums);
  return sums;
}

std::optional<LogProbs> Policy::log_probs(Index records, Callback<Index, Batch&> add,
                                          Arithmetic arithmetic) const {
  LogProbs all;
  for (Index record = 0; record < records;) {
    if (processes.total(stop_requested() ? 1 : 0) > 0) return std::nullopt;
    Batch batch;
    while (record < records && batch.size() < session.workload().sequences * processes.size())
      add(record++, batch);
    const LogProbs some = log_probs(batch, arithmetic);
    all.insert(all.end(), some.begin(), some.end());
  }
  return all;
}

}  // namespace loramuon
