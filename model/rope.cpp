#include "model/rope.h"

#include <cmath>

namespace loramuon {

std::vector<float> rope_angles(const Architecture& architecture, Index length, bool local) {
  const Index size = local ? architecture.local_rotary_dim() : architecture.rotary_dim();
  const RopeScaling scaling = local ? RopeScaling() : architecture.rope_scaling;
  std::vector<float> angles(length * size);
  for (Index i = 0; i < size / 2; ++i) {
    const double frequency =
        rope_frequency(local ? architecture.local_rope_base : architecture.rope_base, i, size) /
        (scaling.divisors.empty() ? 1 : scaling.divisors[i]);
    for (Index position = 0; position < length; ++position) {
      const double angle = frequency * static_cast<double>(position);
      angles[position * size + i] = static_cast<float>(scaling.gain * std::cos(angle));
      angles[position * size + size / 2 + i] = static_cast<float>(scaling.gain * std::sin(angle));
    }
  }
  return angles;
}

double rope_frequency(double base, Index pair, Index size) {
  return std::pow(base, -2.0 * static_cast<double>(pair) / static_cast<double>(size));
}

}  // namespace loramuon
