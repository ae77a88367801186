// The types that tensors are held in, in memory and in files alike.
#pragma once

#include <cstdint>
#include <cstring>

// Marks the few functions that both host code and CUDA kernels call.
#ifdef __CUDACC__
#define LORAMUON_SHARED __host__ __device__
#else
#define LORAMUON_SHARED
#endif

namespace loramuon {

using Index = std::int64_t;

LORAMUON_SHARED constexpr Index ceil_div(Index value, Index divisor) {
  return (value + divisor - 1) / divisor;
}
LORAMUON_SHARED constexpr Index round_up(Index value, Index multiple) {
  return ceil_div(value, multiple) * multiple;
}

// The upper half of a float.
struct BFloat16 {
  std::uint16_t bits;

  // Rounds to nearest, ties to even; NaN stays NaN.
  LORAMUON_SHARED static BFloat16 from(float value) {
    std::uint32_t word = 0;
    memcpy(&word, &value, sizeof word);
    if ((word & 0x7fffffffU) > 0x7f800000U) return {0x7fc0};
    return {static_cast<std::uint16_t>((word + 0x7fffU + ((word >> 16U) & 1U)) >> 16U)};
  }
  LORAMUON_SHARED explicit operator float() const {
    const std::uint32_t word = std::uint32_t{bits} << 16U;
    float value = 0;
    memcpy(&value, &word, sizeof value);
    return value;
  }
};

// IEEE 754's 16-bit float.
struct Half {
  std::uint16_t bits;

  // Rounds to nearest, ties to even. What is too large becomes infinite.
  static Half from(float value);
  LORAMUON_SHARED bool is_finite() const { return (bits & 0x7c00U) != 0x7c00U; }
  LORAMUON_SHARED explicit operator float() const {
    const std::uint32_t word = (bits & 0x7fffU) << 13U | (is_finite() ? 0 : 0x7f800000U);
    float size = 0;
    memcpy(&size, &word, sizeof size);
    return size * ((bits & 0x8000U) != 0 ? -0x1p112F : 0x1p112F);
  }
};

// From q8_0 on they are GGUF's blocks, which blocks.h lays out.
enum class DType : std::uint8_t {
  f32,
  bf16,
  i32,
  f16,
  q8_0,
  q4_0,
  q4_1,
  q5_0,
  q5_1,
  iq4_nl,
  q2_k,
  q3_k,
  q4_k,
  iq4_xs,
  q5_k,
  q6_k
};

LORAMUON_SHARED constexpr bool is_quantized(DType dtype) { return dtype >= DType::q8_0; }
LORAMUON_SHARED constexpr Index block_length(DType dtype) {
  if (!is_quantized(dtype)) return 1;
  return dtype >= DType::q2_k ? 256 : 32;
}
// The bytes of a value, or of a block.
LORAMUON_SHARED constexpr Index size_of(DType dtype) {
  switch (dtype) {
    case DType::bf16:
    case DType::f16:
      return 2;
    case DType::q8_0:
      return 34;
    case DType::q4_0:
    case DType::iq4_nl:
      return 18;
    case DType::q4_1:
      return 20;
    case DType::q5_0:
      return 22;
    case DType::q5_1:
      return 24;
    case DType::q2_k:
      return 84;
    case DType::q3_k:
      return 110;
    case DType::iq4_xs:
      return 136;
    case DType::q4_k:
      return 144;
    case DType::q5_k:
      return 176;
    case DType::q6_k:
      return 210;
    default:
      return 4;
  }
}
// Of the whole blocks among `count` values.
LORAMUON_SHARED constexpr Index bytes_in(DType dtype, Index count) {
  return (is_quantized(dtype) ? count / block_length(dtype) : count) * size_of(dtype);
}

}  // namespace loramuon
