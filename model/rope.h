// The tables of rotary positions.
#pragma once

#include "model/architecture.h"

namespace loramuon {

// [length, the part of a head that turns], for the Rotate operation. `local` is for the layers with
// a window, where those have a table of their own.
std::vector<float> rope_angles(const Architecture& architecture, Index length, bool local);

// In radians a position, before any scaling.
double rope_frequency(double base, Index pair, Index size);

}  // namespace loramuon
