// A model's answers to a test set, and its score.
#pragma once

#include "engine/infer/answerer.h"
#include "engine/run/score.h"
#include "engine/score/test_set.h"

namespace loramuon {

struct GradedAnswer {
  std::string prompt, reference, answer;
  double probability = 0;  // not calibrated
  bool is_right = false;
};

struct Graded {
  std::vector<GradedAnswer> answers;  // in the order of the test set
  Score score;
  bool used_labels = false;
};

// A prompt that cannot be asked counts as a mistake, with a warning.
Graded grade(Device& device, const Model& model, const ModelSpec& spec, const RunTask& trained,
             const TestSet& set, AnswerOptions options, bool shows_progress = true);

// Such as "84.0% right (95% interval 77.3% to 89.0%), macro-F1 0.812".
std::string describe(const Score& score);
std::string percent(double share);

}  // namespace loramuon
