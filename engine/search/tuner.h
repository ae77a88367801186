#pragma once

#include "engine/search/cell_runner.h"

namespace loramuon {

// How the proxy differs from the target. What is unset takes its default.
struct ProxyChoice {
  std::optional<Index> rank, width, steps, batch_size;
  bool shortens = false;  // takes fewer steps, in place of a lower rank and a smaller batch
};

Config make_proxy(const Job& target, const ProxyChoice& choice);

// Tries rates a factor of 1.78 apart, outwards from `start`, until the best has a worse neighbour
// on both sides. `run` trains the cells of some rates. Returns all outcomes, by rising rate.
using RunRates = std::function<std::vector<Outcome>(const std::vector<double>&)>;
std::vector<Outcome> bracket_best_rate(double start, const RunRates& run);

}  // namespace loramuon
