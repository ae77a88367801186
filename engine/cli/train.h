#pragma once

#include "engine/cli/common.h"

namespace loramuon {

// For a rate such as TRL's 2e-4, which suits another optimizer.
void warn_of_low_rate(const Config& config);

// Trains into --out, prints the summary, and says how to go on.
ExitStatus train_and_report(const Invocation& call, const Job& job, Device& device);

}  // namespace loramuon
