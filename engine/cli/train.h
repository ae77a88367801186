#pragma once

#include "engine/cli/common.h"

namespace loramuon {

// Trains into --out, prints the summary, and says how to go on.
ExitStatus train_and_report(const Invocation& call, const Job& job, Device& device);

}  // namespace loramuon
