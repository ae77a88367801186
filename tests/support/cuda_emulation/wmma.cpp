// Tensor cores, by the rules of the CUDA manual's section on warp matrix functions.
#include <mma.h>
#include <array>
#include <bit>

#include "tests/support/cuda_emulation/internal.h"

namespace emulation {
namespace {

constexpr unsigned kSide = 16, kHeld = 8, kLanes = 32;

unsigned lane() { return place().thread.x % kLanes; }

// The row-major place of an element that this lane holds. An odd factor permutes the 256.
unsigned place_of(Use use, unsigned i) {
  const auto kind = static_cast<unsigned>(use);
  return ((lane() * kHeld + i) * (37 + 34 * kind) + 11 * kind + 5) % (kSide * kSide);
}

// Each function needs the whole warp, and the same arguments on all its lanes.
void meet(std::uint64_t arguments) {
  if (shuffle(~0U, arguments, kEveryLaneAlike) != arguments)
    fault("wmma: the lanes' arguments differ");
}

template <class T>
T& element(T* memory, unsigned stride, bool by_rows, unsigned place) {
  if (reinterpret_cast<std::uintptr_t>(memory) % 32 != 0)
    fault("wmma: the address is no multiple of 32");
  if (stride * sizeof(T) % 16 != 0) fault("wmma: the leading dimension is no multiple of 16 bytes");
  T& value = memory[by_rows ? place / kSide * stride + place % kSide
                            : place % kSide * stride + place / kSide];
  check_access(&value, sizeof value, sizeof value, !std::is_const_v<T>);
  return value;
}

std::uint64_t arguments_of(const void* memory, unsigned stride, bool by_rows) {
  return reinterpret_cast<std::uintptr_t>(memory) ^ std::uint64_t{2 * stride + (by_rows ? 1 : 0)}
                                                        << 48U;
}

}  // namespace

void load_fragment(Fragment& fragment, Use use, const __nv_bfloat16* memory, unsigned stride,
                   bool by_rows) {
  meet(arguments_of(memory, stride, by_rows));
  for (unsigned i = 0; i < kHeld; ++i)
    fragment.held[i] = std::bit_cast<float>(
        std::uint32_t{element(memory, stride, by_rows, place_of(use, i)).bits} << 16U);
}

void store_fragment(float* memory, const Fragment& fragment, unsigned stride, bool by_rows) {
  meet(arguments_of(memory, stride, by_rows));
  for (unsigned i = 0; i < kHeld; ++i)
    element(memory, stride, by_rows, place_of(Use::sum, i)) = fragment.held[i];
}

// A warp runs alone between barriers, so one pair of squares serves all.
void multiply_fragments(Fragment& out, const Fragment& a, const Fragment& b, const Fragment& c) {
  static std::array<float, std::size_t{kSide} * kSide> left;
  static std::array<float, std::size_t{kSide} * kSide> right;
  static const float gain = has_fault("wrong_wmma") ? 1.1F : 1;
  for (unsigned i = 0; i < kHeld; ++i) {
    left[place_of(Use::left, i)] = a.held[i];
    right[place_of(Use::right, i)] = b.held[i];
  }
  meet(0);
  for (unsigned i = 0; i < kHeld; ++i) {
    const unsigned place = place_of(Use::sum, i);
    float sum = 0;
    for (unsigned k = 0; k < kSide; ++k)
      sum += left[place / kSide * kSide + k] * right[k * kSide + place % kSide];
    out.held[i] = c.held[i] + gain * sum;
  }
  meet(1);
}

}  // namespace emulation
