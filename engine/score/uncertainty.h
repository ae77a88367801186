// How far a score, or a confidence, can be trusted.
#pragma once

#include <cmath>

#include "engine/run/answers.h"

namespace loramuon {

inline double sigmoid(double x) { return 1 / (1 + std::exp(-x)); }

// The 95% Wilson interval of a share of `count`.
std::array<double, 2> wilson_interval(double share, Index count);

// McNemar's exact test, two-sided: how often two equally good models would differ this much.
double mcnemar_p_value(Index fixed, Index broken);

struct Guess {
  double confidence;
  bool is_right;
};
Calibration fit_calibration(std::span<const Guess> guesses);
double calibrated(double probability, const Calibration& calibration);

// What happens if only the answers from some confidence up are taken.
struct Coverage {
  double threshold, share, accuracy;
};
// From the most confident answers to all.
std::vector<Coverage> coverage_curve(std::vector<Guess> guesses);

}  // namespace loramuon
