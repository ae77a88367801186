// What `finetune` chooses where the user has not; docs/finetuning.md gives the reasons.
#pragma once

#include "engine/job/job.h"
#include "engine/run/origin.h"

namespace loramuon {

struct Recipe {
  Job job;
  LoadedCorpus corpus;  // before the hold-out
};

// `user` has the model, the data and whatever else the user has set. Every rank must call it.
Recipe choose_recipe(const UserConfig& user, Device& device, ProcessGroup& processes);

}  // namespace loramuon
