#include "numbers/encoding.h"

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <stdexcept>

#include "numbers/blocks.h"

namespace loramuon {
namespace {

constexpr Index kShortBlock = block_length(DType::q8_0);

template <class T>
void put(char* bytes, Index index, T value) {
  std::memcpy(bytes + index * sizeof value, &value, sizeof value);
}

template <class T>
T get(std::string_view bytes, Index index) {
  T value{};
  std::memcpy(&value, bytes.data() + index * sizeof value, sizeof value);
  return value;
}

// The first of the values that are farthest from zero.
float extreme_of(const float* block) {
  std::int32_t largest = 0;  // the bits of sizes sort as the sizes do, and compare in vectors
  const auto size = [](float value) { return std::bit_cast<std::int32_t>(std::abs(value)); };
  for (Index i = 0; i < kShortBlock; ++i) largest = std::max(largest, size(block[i]));
  return *std::find_if(block, block + kShortBlock,
                       [&](float value) { return size(value) == largest; });
}

// Stores a block's scale, and returns what its values are to be multiplied by.
float put_scale(char* bytes, float scale) {
  put(bytes, 0, Half::from(scale));
  return std::isnormal(scale) ? 1 / scale : 0;
}

void encode_q8(char* __restrict bytes, const float* block) {
  const float inverse = put_scale(bytes, std::abs(extreme_of(block)) / 127);
  for (Index i = 0; i < kShortBlock; ++i) {
    const float level = inverse != 0 ? block[i] * inverse : 0;
    bytes[2 + i] = static_cast<char>(static_cast<int>(2 * level) -
                                     static_cast<int>(level));  // ties away from 0
  }
}

// The extreme value is level 0 of 0 to 15, and zero is level 8.
void encode_q4(char* __restrict bytes, const float* block) {
  const float inverse = put_scale(bytes, extreme_of(block) / -8);
  const auto level = [&](Index i) {
    return std::min(15, static_cast<int>((inverse != 0 ? block[i] * inverse : 0) + 8.5F));
  };
  for (Index i = 0; i < kRunLength; ++i)
    bytes[2 + i] = static_cast<char>(level(i) + 16 * level(i + kRunLength));
}

template <class Word>
bool none_has_all(std::string_view bytes, Word exponent) {
  int faults = 0;
  for (Index i = 0; i < std::ssize(bytes) / Index{sizeof(Word)}; ++i)
    faults |= (get<Word>(bytes, i) & exponent) == exponent ? 1 : 0;
  return faults == 0;
}

const std::uint8_t* blocks_of(std::string_view bytes) {
  return reinterpret_cast<const std::uint8_t*>(bytes.data());
}

}  // namespace

Half Half::from(float value) {
  const std::uint32_t sign = std::bit_cast<std::uint32_t>(value) >> 16U & 0x8000U;
  const auto with_sign = [&](std::uint32_t rest) {
    return Half{static_cast<std::uint16_t>(sign | rest)};
  };
  const float size = std::abs(value);
  if (!(size < 65520)) return with_sign(std::isnan(value) ? 0x7e00U : 0x7c00U);
  if (size < 0x1p-14F) return with_sign(static_cast<std::uint32_t>(std::nearbyint(size * 0x1p24F)));
  const std::uint32_t bits = std::bit_cast<std::uint32_t>(size) - (112U << 23U);
  return with_sign((bits + 0xfffU + (bits >> 13U & 1U)) >> 13U);
}

std::string encode(DType dtype, std::span<const float> values) {
  const Index count = std::ssize(values);
  std::string encoded(bytes_in(dtype, count), '\0');
  char* bytes = encoded.data();
  if (dtype == DType::f32) {
    for (Index i = 0; i < count; ++i) put(bytes, i, values[i]);
  } else if (dtype == DType::bf16) {
    for (Index i = 0; i < count; ++i) put(bytes, i, BFloat16::from(values[i]));
  } else if (dtype == DType::f16) {
    for (Index i = 0; i < count; ++i) put(bytes, i, Half::from(values[i]));
  } else if ((dtype == DType::q8_0 || dtype == DType::q4_0) && count % kShortBlock == 0) {
    for (Index i = 0; i < count; i += kShortBlock, bytes += size_of(dtype))
      dtype == DType::q8_0 ? encode_q8(bytes, &values[i]) : encode_q4(bytes, &values[i]);
  } else {
    throw std::logic_error("cannot encode " + std::to_string(count) + " values as " +
                           name_of(dtype));
  }
  return encoded;
}

std::vector<float> decode(DType dtype, std::string_view bytes) {
  const Index count = std::ssize(bytes) / size_of(dtype) * block_length(dtype);
  std::vector<float> values(count);
  if (dtype == DType::bf16) {
    for (Index i = 0; i < count; ++i) values[i] = static_cast<float>(get<BFloat16>(bytes, i));
  } else if (dtype == DType::f16) {
    for (Index i = 0; i < count; ++i) values[i] = static_cast<float>(get<Half>(bytes, i));
  } else if (!is_quantized(dtype)) {
    for (Index i = 0; i < count; ++i) values[i] = get<float>(bytes, i);
  }
  with_block_type(dtype, [&](auto type) {
    for (Index first = 0; first < count; first += kRunLength) {
      const BlockRun run = run_holding(type, blocks_of(bytes), first);
      for (Index i = 0; i < kRunLength; ++i) values[first + i] = run.value(type, i);
    }
  });
  return values;
}

bool all_finite(DType dtype, std::string_view bytes) {
  if (dtype == DType::f32) return none_has_all<std::uint32_t>(bytes, 0x7f800000U);
  if (!is_quantized(dtype))
    return none_has_all<std::uint16_t>(bytes, dtype == DType::f16 ? 0x7c00U : 0x7f80U);
  for (Index block = 0; block < std::ssize(bytes) / size_of(dtype); ++block) {
    const BlockRun run = run_in_block(dtype, blocks_of(bytes) + block * size_of(dtype), 0);
    if (!std::isfinite(run.scale + run.offset)) return false;
  }
  return true;
}

const char* name_of(DType dtype) {
  constexpr std::array kNames = {"f32",  "bf16",   "i32",  "f16",    "q8_0", "q4_0",
                                 "q4_1", "q5_0",   "q5_1", "iq4_nl", "q2_k", "q3_k",
                                 "q4_k", "iq4_xs", "q5_k", "q6_k"};
  return kNames.at(static_cast<std::size_t>(dtype));
}

}  // namespace loramuon
