// The search for a rate.
#pragma once

#include "engine/cli/commands.h"
#include "engine/job/job.h"

namespace loramuon {

// Searches in `folder`, and returns what `tune` prints. Its `lr` is null if every rate diverged.
Json tune_rate(const Invocation& call, const Job& target, Device& device, const Path& folder);

}  // namespace loramuon
