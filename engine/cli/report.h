// The part of a report that takes the model itself.
#pragma once

#include "engine/cli/commands.h"
#include "engine/run/run_folder.h"

namespace loramuon {

// Writes answers.json for a fine-tune with held-out examples, unless it has one for these weights.
void store_answers(const RunPaths& run, const std::function<Device&()>& device);

}  // namespace loramuon
