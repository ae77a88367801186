#pragma once

#include "engine/infer/saved_model.h"

namespace loramuon {

// A README.md as the Hugging Face hub shows it: the base, the data's size, the recipe and the
// score. It has no example, no system prompt and no path, so that it can be published.
std::string model_card(const SavedModel& saved, bool is_adapter);

}  // namespace loramuon
