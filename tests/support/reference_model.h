// The transformer's loss in float64, as plain loops that share no code with the engine.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "model/architecture.h"

namespace loramuon {

using ReferenceWeights = std::map<std::string, std::vector<double>>;  // row-major, by tensor name

// The summed loss of one sequence; a negative target is skipped.
double reference_loss(const Architecture& shape, double adapter_scale,
                      const ReferenceWeights& weights, const std::vector<std::int32_t>& tokens,
                      const std::vector<std::int32_t>& targets);

}  // namespace loramuon
