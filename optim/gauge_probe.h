#pragma once

#include "optim/lone_pair.h"

namespace loramuon {

// How far one step's change in W = A B^T moves, relative to its size, when the same W is written as
// (c A)(B / c)^T, or as (A R)(B R^-T)^T for a random R of condition number 4.
struct GaugeSensitivity {
  double scalar = 0, general = 0;
};

GaugeSensitivity probe_gauge(Device& device, const LonePair::Shape& shape,
                             const OptimizerSettings& settings, double c, std::uint64_t seed);

}  // namespace loramuon
