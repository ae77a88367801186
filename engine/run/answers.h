// answers.json: what a run answered to held-out prompts, before its training and after it.
#pragma once

#include "engine/run/run_folder.h"
#include "engine/run/score.h"

namespace loramuon {

// Platt scaling: a label's log-odds become slope * log-odds + intercept.
struct Calibration {
  double slope = 1, intercept = 0;
};

struct HeldOutAnswer {
  std::string prompt, reference, base, tuned;
  double confidence = 0;  // in `tuned`
  bool base_is_right = false, is_right = false;
};

struct HeldOutAnswers {
  Index step = 0;
  std::vector<HeldOutAnswer> examples;
  std::optional<Score> initial_score, score;  // documents have none, and then nothing is right
  Calibration calibration;
};

void save_answers(const RunPaths& run, const HeldOutAnswers& answers);
// Nothing if the run has no such file.
std::optional<HeldOutAnswers> read_answers(const RunPaths& run);

}  // namespace loramuon
