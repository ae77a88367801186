// What GGUF's blocks hold. The host, the vector kernels and the GPU all read them through this.
#pragma once

#include <type_traits>

#include "numbers/dtype.h"

namespace loramuon {

// In every type of block, each run of this many values has one scale and one offset.
constexpr Index kRunLength = 16;

// Value i is scale * level(i) + offset. The product is exact in fp32, so an FMA changes nothing.
struct BlockRun {
  float scale, offset;
  const std::uint8_t* low;  // a byte for each value, of which `low_bits` are its own
  unsigned low_shift = 0;
  const std::uint8_t* high = nullptr;  // the bits above those
  unsigned high_shift = 0;

  LORAMUON_SHARED static constexpr bool has_bytes(DType dtype) { return dtype == DType::q8_0; }
  // The high bits lie side by side, where other types keep them in a byte for each value.
  LORAMUON_SHARED static constexpr bool packs_high(DType dtype) {
    return dtype == DType::q5_0 || dtype == DType::q5_1;
  }
  LORAMUON_SHARED static constexpr unsigned high_mask(DType dtype) {
    if (dtype == DType::q6_k) return 3;
    return dtype == DType::q3_k || dtype == DType::q5_k || packs_high(dtype) ? 1 : 0;
  }
  LORAMUON_SHARED static constexpr unsigned low_bits(DType dtype) {
    return dtype == DType::q2_k || dtype == DType::q3_k ? 2 : 4;
  }
  // The four bits choose one of 16 uneven levels.
  LORAMUON_SHARED static constexpr bool is_nonlinear(DType dtype) {
    return dtype == DType::iq4_nl || dtype == DType::iq4_xs;
  }
  LORAMUON_SHARED static constexpr int nonlinear_level(unsigned bits) {
    constexpr std::int8_t kLevels[] = {-127, -104, -83, -65, -49, -35, -22, -10,
                                       1,    13,   25,  38,  53,  69,  89,  113};
    return kLevels[bits];
  }

  LORAMUON_SHARED unsigned packed_high() const {
    return high[0] | static_cast<unsigned>(high[1]) << 8U;
  }
  LORAMUON_SHARED int level(DType dtype, Index i) const {
    if (has_bytes(dtype)) return static_cast<std::int8_t>(low[i]);
    const unsigned own = low[i] >> low_shift & ((1U << low_bits(dtype)) - 1);
    if (is_nonlinear(dtype)) return nonlinear_level(own);
    unsigned above = 0;
    if (high_mask(dtype) != 0)
      above = packs_high(dtype) ? packed_high() >> i : high[i] >> high_shift;
    return static_cast<int>(own | (above & high_mask(dtype)) << low_bits(dtype));
  }
  LORAMUON_SHARED float value(DType dtype, Index i) const {
    return scale * static_cast<float>(level(dtype, i)) + offset;
  }
};

// Reads a Half. A caller with an instruction for that brings its own.
struct WidenHalf {
  LORAMUON_SHARED float operator()(const std::uint8_t* bytes) const {
    return static_cast<float>(Half{static_cast<std::uint16_t>(bytes[0] | bytes[1] << 8U)});
  }
};

// q4_k and q5_k: scale, minimum, 12 bytes of 6-bit factors for each 32 values, [high[32],]
// low[128].
template <class Widen>
LORAMUON_SHARED inline BlockRun run_with_minimum(bool has_high, const std::uint8_t* block,
                                                 unsigned run, Widen widen) {
  const unsigned part = run / 2;
  const std::uint8_t* factors = block + 4 + part % 4;
  const auto factor = [&](unsigned byte, unsigned shift) {
    return static_cast<float>(part < 4 ? factors[byte] & 63U
                                       : (factors[8] >> shift & 15U) | factors[byte] >> 6U << 4U);
  };
  const std::uint8_t* rest = block + 16 + run % 2 * kRunLength;
  return {widen(block) * factor(0, 0),
          -widen(block + 2) * factor(4, 4),
          rest + (has_high ? 32 : 0) + Index{part / 2} * 32,
          part % 2 * 4,
          rest,
          part};
}

// q6_k: low[128], high[64], a signed factor for each run, scale.
template <class Widen>
LORAMUON_SHARED inline BlockRun run_of_six_bits(const std::uint8_t* block, unsigned run,
                                                Widen widen) {
  const Index half = run / 8;
  const float scale =
      widen(block + 208) * static_cast<float>(static_cast<std::int8_t>(block[192 + run]));
  return {scale,
          -32 * scale,
          block + half * 64 + run % 4 * kRunLength,
          run % 8 / 4 * 4,
          block + 128 + half * 32 + run % 2 * kRunLength,
          run % 8 / 2 * 2};
}

// q2_k: 4-bit factors of the scale and the minimum for each run, low[64], scale, minimum.
template <class Widen>
LORAMUON_SHARED inline BlockRun run_of_two_bits(const std::uint8_t* block, unsigned run,
                                                Widen widen) {
  return {widen(block + 80) * static_cast<float>(block[run] & 15U),
          -widen(block + 82) * static_cast<float>(block[run] >> 4U),
          block + 16 + Index{run / 8} * 32 + run % 2 * kRunLength, run % 8 / 2 * 2};
}

// q3_k: high[32], low[64], 12 bytes of 6-bit factors for each run, scale.
template <class Widen>
LORAMUON_SHARED inline BlockRun run_of_three_bits(const std::uint8_t* block, unsigned run,
                                                  Widen widen) {
  const unsigned factor = (block[96 + run % 8] >> (run / 8 * 4) & 15U) |
                          (block[104 + run % 4] >> (run / 4 * 2) & 3U) << 4U;
  const float scale = widen(block + 108) * (static_cast<float>(factor) - 32);
  const std::uint8_t* high = block + run % 2 * kRunLength;
  return {scale, -4 * scale, high + 32 + Index{run / 8} * 32, run % 8 / 2 * 2, high, run / 2};
}

// iq4_xs: scale, 6 bytes of 6-bit factors for each 32 values, low[128].
template <class Widen>
LORAMUON_SHARED inline BlockRun run_of_nonlinear_levels(const std::uint8_t* block, unsigned run,
                                                        Widen widen) {
  const unsigned part = run / 2;
  const unsigned factor = (block[4 + part / 2] >> (part % 2 * 4) & 15U) |
                          (block[2 + part / 4] >> (part % 4 * 2) & 3U) << 4U;
  return {widen(block) * (static_cast<float>(factor) - 32), 0, block + 8 + part * kRunLength,
          run % 2 * 4};
}

// Run `run` of one block. Blocks of 32 are: scale, [minimum,] [high[4],] low[16 or 32].
template <class Widen = WidenHalf>
LORAMUON_SHARED inline BlockRun run_in_block(DType dtype, const std::uint8_t* block, unsigned run,
                                             Widen widen = {}) {
  if (dtype == DType::q6_k) return run_of_six_bits(block, run, widen);
  if (dtype == DType::q2_k) return run_of_two_bits(block, run, widen);
  if (dtype == DType::q3_k) return run_of_three_bits(block, run, widen);
  if (dtype == DType::iq4_xs) return run_of_nonlinear_levels(block, run, widen);
  if (dtype >= DType::q4_k) return run_with_minimum(dtype == DType::q5_k, block, run, widen);
  const float scale = widen(block);
  if (dtype == DType::q8_0) return {scale, 0, block + 2 + run * kRunLength};
  const std::uint8_t* low = block + size_of(dtype) - kRunLength;
  if (dtype == DType::iq4_nl) return {scale, 0, low, run * 4};
  const bool has_minimum = dtype == DType::q4_1 || dtype == DType::q5_1;
  const float middle = dtype == DType::q4_0 ? 8 : 16;
  return {scale, has_minimum ? widen(block + 2) : -middle * scale, low, run * 4,
          low - 4 + Index{run} * 2};
}

// The run that holds value `index` of an array of blocks.
template <class Widen = WidenHalf>
LORAMUON_SHARED inline BlockRun run_holding(DType dtype, const std::uint8_t* blocks, Index index,
                                            Widen widen = {}) {
  return run_in_block(dtype, blocks + bytes_in(dtype, index),
                      static_cast<unsigned>(index % block_length(dtype) / kRunLength), widen);
}

// Calls body(a constant that holds `dtype`), so that each type of block gets code of its own.
template <DType kType = DType::q8_0, class Body>
void with_block_type(DType dtype, const Body& body) {
  if (dtype == kType) return body(std::integral_constant<DType, kType>());
  if constexpr (kType != DType::q6_k)
    with_block_type<static_cast<DType>(static_cast<int>(kType) + 1)>(dtype, body);
}

}  // namespace loramuon
