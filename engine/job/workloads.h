// How a rank's share of a batch is spread over workers and micro-batches.
#pragma once

#include "engine/job/model_spec.h"
#include "kernels/device.h"
#include "model/workload.h"

namespace loramuon {

// For training, or for measuring the loss.
Workload choose_workload(const ModelSpec& spec, const Device& device, Purpose purpose,
                         Index records);
Workload generation_workload(const ModelSpec& spec, const Device& device, Precision precision,
                             Index sequences, Index positions);

// A shard's share of the tokens, against the others'.
Index weight_of_shard(Index shard, const Workload& workload);

}  // namespace loramuon
