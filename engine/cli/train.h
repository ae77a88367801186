#pragma once

#include "engine/cli/common.h"
#include "engine/run/summary.h"

namespace loramuon {

// For a rate such as TRL's 2e-4, which suits another optimizer.
void warn_of_low_rate(const Config& config);

// Trains into --out, with its progress on standard error.
RunSummary train_with_log(const Invocation& call, const Job& job, Device& device);
// Says how to go on from a run that did not complete.
ExitStatus explain_end(const Invocation& call, const Job& job, const RunSummary& summary);

}  // namespace loramuon
