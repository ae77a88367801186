// What a fine-tune changed, on a few held-out examples.
#pragma once

#include "engine/infer/saved_model.h"

namespace loramuon {

// A list of `prompt`, `reference`, `base` and `tuned`, the last two greedy.
Json compare_answers(Device& device, const SavedModel& run, const Dataset& held_out);

}  // namespace loramuon
