// What `finetune` chooses where the user has not; docs/finetuning.md gives the reasons.
#pragma once

#include "engine/job/job.h"

namespace loramuon {

struct Recipe {
  Job job;
  LoadedCorpus corpus;  // before the hold-out
};

// `wishes` is a config with the model, the data and whatever else the user has set.
Recipe choose_recipe(const Json& wishes, const Device& device, Index ranks);

}  // namespace loramuon
