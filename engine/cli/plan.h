// What a job will cost.
#pragma once

#include "engine/cli/commands.h"
#include "engine/job/job.h"

namespace loramuon {

// Warns if it does not fit in the device's memory.
Json describe_plan(const Job& job, const Device& device, Index ranks);

}  // namespace loramuon
