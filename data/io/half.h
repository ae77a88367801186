// The 16-bit floats of stored tensors.
#pragma once

#include <bit>
#include <cmath>
#include <cstdint>

namespace loramuon {

inline float from_half(std::uint16_t bits) {
  const std::uint32_t magnitude = (bits & 0x7fffU) << 13U;
  const bool finite = (bits & 0x7c00U) != 0x7c00U;
  const float value = finite ? std::bit_cast<float>(magnitude) * 0x1p112F
                             : std::bit_cast<float>(magnitude | 0x7f800000U);
  return (bits & 0x8000U) != 0 ? -value : value;
}

// To nearest, ties to even. What is too large becomes infinite.
inline std::uint16_t to_half(float value) {
  const auto sign =
      static_cast<std::uint16_t>(std::bit_cast<std::uint32_t>(value) >> 16U & 0x8000U);
  const float size = std::abs(value);
  if (!(size < 65520)) return sign | (std::isnan(value) ? 0x7e00U : 0x7c00U);
  if (size < 0x1p-14F) return sign | static_cast<std::uint16_t>(std::nearbyint(size * 0x1p24F));
  const std::uint32_t bits = std::bit_cast<std::uint32_t>(size) - (112U << 23U);
  return sign | (bits + 0xfffU + (bits >> 13U & 1U)) >> 13U;
}

inline float from_bfloat(std::uint16_t bits) {
  return std::bit_cast<float>(std::uint32_t{bits} << 16U);
}

// Of a finite value.
inline std::uint16_t to_bfloat(float value) {
  const auto bits = std::bit_cast<std::uint32_t>(value);
  return (bits + 0x7fffU + (bits >> 16U & 1U)) >> 16U;
}

}  // namespace loramuon
