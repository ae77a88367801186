#pragma once

#include <cmath>
#include <cstdint>
#include <numbers>
#include <string_view>
#include <vector>

#include "kernels/tensor.h"

namespace loramuon {

// SplitMix64. Each use draws from its own stream, named by (seed, purpose, index), so the seed and
// the step count are a run's whole random state, and no standard library can change a result.
class Random {
 public:
  explicit Random(std::uint64_t seed, std::string_view purpose = "", std::uint64_t index = 0)
      : state_(seed) {
    for (const char letter : purpose) state_ = next() ^ static_cast<unsigned char>(letter);
    state_ = next() ^ index;
    state_ = next();
  }

  std::uint64_t next() {
    std::uint64_t mixed = state_ += kStride;
    mixed = (mixed ^ (mixed >> 30U)) * 0xbf58476d1ce4e5b9U;
    mixed = (mixed ^ (mixed >> 27U)) * 0x94d049bb133111ebU;
    return mixed ^ (mixed >> 31U);
  }
  void skip(Index draws) { state_ += static_cast<std::uint64_t>(draws) * kStride; }
  Index below(Index bound) {
    return static_cast<Index>(next() % static_cast<std::uint64_t>(bound));
  }
  // In [0, 1).
  double uniform() { return static_cast<double>(next() >> 11U) * 0x1p-53; }
  double normal() {
    const double radius = std::sqrt(-2 * std::log(1 - uniform()));
    return radius * std::cos(2 * std::numbers::pi * uniform());
  }
  std::vector<float> normals(Index count, double deviation = 1) {
    std::vector<float> values(count);
    for (float& value : values) value = static_cast<float>(deviation * normal());
    return values;
  }

 private:
  static constexpr std::uint64_t kStride = 0x9e3779b97f4a7c15U;

  std::uint64_t state_;
};

}  // namespace loramuon
