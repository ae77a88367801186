// What `predict`, `eval` and `compare` have in common.
#pragma once

#include "engine/cli/common.h"
#include "engine/infer/answerer.h"
#include "engine/infer/saved_model.h"

namespace loramuon {

// A run or a model, set to read files as the arguments say.
SavedModel open_for_files(const Arguments& arguments, const std::string& location);
AnswerOptions answer_options(const Arguments& arguments, const SavedModel& saved);

}  // namespace loramuon
