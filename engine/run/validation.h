#pragma once

#include <cmath>
#include <optional>
#include <utility>

namespace loramuon {

// How some weights did on the held-out data.
struct Validation {
  std::optional<double> loss, score;

  // By score, where there is one. The loss breaks a tie, and what has no figure comes last.
  bool is_better_than(const Validation& other) const { return rank() < other.rank(); }

 private:
  std::pair<double, double> rank() const {
    return {-score.value_or(-INFINITY), loss.value_or(INFINITY)};
  }
};

}  // namespace loramuon
