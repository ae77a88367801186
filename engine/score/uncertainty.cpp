#include "engine/score/uncertainty.h"

#include <cmath>

namespace loramuon {
namespace {

double log_odds(double probability) {
  constexpr double kFarthest = 30;
  return std::clamp(std::log(probability) - std::log1p(-std::min(probability, 1.0)), -kFarthest,
                    kFarthest);
}

}  // namespace

std::array<double, 2> wilson_interval(double share, Index count) {
  constexpr double kZ = 1.959963984540054;
  const double spread = kZ * kZ / static_cast<double>(count);
  const double centre = (share + spread / 2) / (1 + spread);
  const double half = std::sqrt(spread * share * (1 - share) + spread * spread / 4) / (1 + spread);
  return {share == 0 ? 0 : centre - half, share == 1 ? 1 : centre + half};
}

// 2 P(X <= the smaller count), for X ~ Binomial(fixed + broken, 1/2)
double mcnemar_p_value(Index fixed, Index broken) {
  const auto n = static_cast<double>(fixed + broken);
  double tail = 0;
  for (Index i = 0; i <= std::min(fixed, broken); ++i) {
    const auto k = static_cast<double>(i);
    tail += std::exp(std::lgamma(n + 1) - std::lgamma(k + 1) - std::lgamma(n - k + 1) -
                     n * std::numbers::ln2);
  }
  return std::min(2 * tail, 1.0);
}

// Logistic regression on the log-odds. The slope stays positive, so that the answers keep their
// order of confidence, and a weak prior keeps a few rows from moving either number far from none.
Calibration fit_calibration(std::span<const Guess> guesses) {
  constexpr double kSlopePrior = 4, kInterceptPrior = 0.5, kLeastSlope = 0.05;
  constexpr int kSteps = 2000;
  // The loss curves by at most a quarter of the sums of squares, so these steps always lower it.
  double slope_curvature = kSlopePrior;
  for (const Guess& guess : guesses) slope_curvature += std::pow(log_odds(guess.confidence), 2) / 2;
  const double intercept_curvature = kInterceptPrior + static_cast<double>(guesses.size()) / 2;
  Calibration fit;
  for (int step = 0; step < kSteps; ++step) {
    double d_slope = kSlopePrior * (fit.slope - 1);
    double d_intercept = kInterceptPrior * fit.intercept;
    for (const Guess& guess : guesses) {
      const double error = calibrated(guess.confidence, fit) - (guess.is_right ? 1 : 0);
      d_slope += error * log_odds(guess.confidence);
      d_intercept += error;
    }
    fit = {std::max(fit.slope - d_slope / slope_curvature, kLeastSlope),
           fit.intercept - d_intercept / intercept_curvature};
  }
  return fit;
}

double calibrated(double probability, const Calibration& calibration) {
  return sigmoid(calibration.slope * log_odds(probability) + calibration.intercept);
}

std::vector<Coverage> coverage_curve(std::vector<Guess> guesses) {
  std::ranges::sort(guesses, std::greater(), &Guess::confidence);
  std::vector<Coverage> curve;
  double taken = 0;
  double right = 0;
  for (const Guess& guess : guesses) {
    ++taken;
    right += guess.is_right ? 1 : 0;
    if (!curve.empty() && curve.back().threshold == guess.confidence) curve.pop_back();
    curve.push_back({guess.confidence, taken / static_cast<double>(guesses.size()), right / taken});
  }
  return curve;
}

}  // namespace loramuon
