#pragma once

#include "engine/job/job.h"
#include "engine/run/summary.h"
#include "engine/train/observer.h"
#include "kernels/device.h"

namespace loramuon {

struct TrainOptions {
  Path folder;
  bool resume = false;
  std::optional<Index> stop_after;
  bool eager = false;  // no recorded steps
};

// Trains to the end, a stop or a divergence, and returns what it wrote to summary.json.
// Every rank calls it; the leader alone touches the folder.
RunSummary train(const Job& job, const TrainOptions& options, Device& device,
                 ProcessGroup& processes, TrainObserver& observer);

}  // namespace loramuon
