#pragma once

#include "data/corpus/dataset.h"
#include "engine/config/config.h"
#include "kernels/error.h"

namespace loramuon {

// An answer could not be judged. The weights are sound, so the run keeps a checkpoint.
struct RewardError : InputError {
  using InputError::InputError;
};

using Reward = std::function<double(const std::string& answer, const Feedback& record)>;

// That of objective.reward. The built-in ones give 1 or 0. A command starts with the first answer.
Reward make_reward(const Config& config);

}  // namespace loramuon
