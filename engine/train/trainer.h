#pragma once

#include "engine/job/job.h"
#include "kernels/device.h"

namespace loramuon {

struct TrainOptions {
  Path folder;
  bool resume = false;
  std::optional<Index> stop_after;
  bool eager = false;  // no recorded steps
  bool quiet = false;
};

// Trains to the end, a stop or a divergence, and returns what it wrote to summary.json.
// Every rank calls it; the leader alone touches the folder.
Json train(const Job& job, const TrainOptions& options, Device& device, ProcessGroup& processes);

}  // namespace loramuon
