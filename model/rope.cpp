#include "model/rope.h"

#include <algorithm>
#include <cmath>
#include <numbers>

namespace loramuon {

std::vector<float> rope_angles(const Architecture& architecture, Index length, bool local) {
  const Index size = architecture.turned_size();
  std::vector<float> angles(length * size);
  for (Index i = 0; i < size / 2; ++i) {
    double frequency = std::pow(local ? architecture.local_rope_base : architecture.rope_base,
                                -2.0 * static_cast<double>(i) / static_cast<double>(size));
    if (const auto& scaling = architecture.rope_scaling; scaling && !local) {
      const double turns = scaling->original_length * frequency / (2 * std::numbers::pi);
      const double kept =
          std::clamp((turns - scaling->low_frequency_factor) /
                         (scaling->high_frequency_factor - scaling->low_frequency_factor),
                     0.0, 1.0);
      frequency *= kept + (1 - kept) / scaling->factor;
    }
    for (Index position = 0; position < length; ++position) {
      const double angle = frequency * static_cast<double>(position);
      angles[position * size + i] = static_cast<float>(std::cos(angle));
      angles[position * size + size / 2 + i] = static_cast<float>(std::sin(angle));
    }
  }
  return angles;
}

}  // namespace loramuon
