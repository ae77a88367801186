#pragma once

#include "engine/run/answers.h"
#include "engine/run/summary.h"
#include "kernels/device.h"

namespace loramuon {

// A finished run's answers.json, which is made if it is missing or stale: held-out prompts,
// answered by the weights that the run began with, and by its last. Nothing for a run on running
// text, or one that held nothing out.
std::optional<HeldOutAnswers> answer_held_out(const RunPaths& run,
                                              const std::function<Device&()>& device);

// Adds the scores of those answers to the run's summary, and stores that.
RunSummary score_run(const RunPaths& run, RunSummary summary, Device& device);

}  // namespace loramuon
