// Vector helpers. Highway includes this file once for each instruction set, hence the odd guard.
#if defined(LORAMUON_SIMD_INL) == defined(HWY_TARGET_TOGGLE)
#ifdef LORAMUON_SIMD_INL
#undef LORAMUON_SIMD_INL
#else
#define LORAMUON_SIMD_INL
#endif

#include <hwy/highway.h>

#include "kernels/cpu/kernels.h"
#include "kernels/scalar_math.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {

namespace hn = hwy::HWY_NAMESPACE;
using Full = hn::CappedTag<float, 16>;
using Single = hn::CappedTag<float, 1>;
using Vector = hn::Vec<Full>;
constexpr Index kLanes = hn::MaxLanes(Full());
// A register tile is 6 rows of 2 vectors, or of 4 in the 32 registers of AVX-512 and NEON.
constexpr int kTileVectors = kLanes == 16 || (HWY_ARCH_ARM != 0 && HWY_TARGET <= HWY_NEON) ? 4 : 2;

// Calls body(tag, i) on whole vectors of [0, count), then on single elements.
template <class Body>
HWY_INLINE void for_each_vector(Index count, const Body& body) {
  Index i = 0;
  for (; i + kLanes <= count; i += kLanes) body(Full(), i);
  for (; i < count; ++i) body(Single(), i);
}

HWY_INLINE float sum_of_lanes(Vector x) { return hn::GetLane(hn::SumOfLanes(Full(), x)); }

// The even lanes of `first` and then those of `second`; and likewise the odd ones.
#if HWY_TARGET == HWY_SCALAR
template <class D, class V>
HWY_INLINE V even_lanes(D /*d*/, V first, V /*second*/) {
  return first;
}
template <class D, class V>
HWY_INLINE V odd_lanes(D /*d*/, V /*first*/, V second) {
  return second;
}
#else
template <class D, class V>
HWY_INLINE V even_lanes(D d, V first, V second) {
  return hn::ConcatEven(d, second, first);
}
template <class D, class V>
HWY_INLINE V odd_lanes(D d, V first, V second) {
  return hn::ConcatOdd(d, second, first);
}
#endif

// totals[i] = the sum of the lanes of x[i], for a power of two of vectors, which share the
// shuffles. Whole vectors are stored.
template <int kCount, Index kLanesLeft = kLanes>
HWY_INLINE void store_sums_of_lanes(float* totals, const Vector (&x)[kCount]) {
  const Full d;
  if constexpr (kLanesLeft == 1) {
    for (int i = 0; i < kCount; ++i) hn::StoreU(x[i], d, totals + i * kLanes);
  } else {
    Vector folded[(kCount + 1) / 2];
#pragma GCC unroll 8
    for (int i = 0; i < kCount; i += 2) {
      const Vector next = x[(i + 1) % kCount];
      folded[i / 2] = hn::Add(even_lanes(d, x[i], next), odd_lanes(d, x[i], next));
    }
    store_sums_of_lanes<(kCount + 1) / 2, kLanesLeft / 2>(totals, folded);
  }
}

// The sum of term(tag, i) over [0, count).
template <class Term>
HWY_INLINE float sum_over(Index count, const Term& term) {
  Vector even = hn::Zero(Full());
  Vector odd = even;
  Index i = 0;
  for (; i + 2 * kLanes <= count; i += 2 * kLanes) {
    even = hn::Add(even, term(Full(), i));
    odd = hn::Add(odd, term(Full(), i + kLanes));
  }
  for (; i + kLanes <= count; i += kLanes) even = hn::Add(even, term(Full(), i));
  float total = sum_of_lanes(hn::Add(even, odd));
  for (; i < count; ++i) total += hn::GetLane(term(Single(), i));
  return total;
}

HWY_INLINE float dot(const float* x, const float* y, Index count) {
  return sum_over(count, [&](auto d, Index i) HWY_ATTR {
    return hn::Mul(hn::LoadU(d, x + i), hn::LoadU(d, y + i));
  });
}

inline float largest_of(const float* x, Index count) {
  Vector lanes = hn::Set(Full(), x[0]);
  Index i = 0;
  for (; i + kLanes <= count; i += kLanes) lanes = hn::Max(lanes, hn::LoadU(Full(), x + i));
  float largest = hn::GetLane(hn::MaxOfLanes(Full(), lanes));
  for (; i < count; ++i) largest = std::max(largest, x[i]);
  return largest;
}

// c0 + c1 x + c2 x^2 + ...
template <class D, class... Rest>
HWY_INLINE hn::Vec<D> polynomial(D d, hn::Vec<D> x, float c0, Rest... rest) {
  if constexpr (sizeof...(rest) == 0) {
    return hn::Set(d, c0);
  } else {
    return hn::MulAdd(polynomial(d, x, rest...), x, hn::Set(d, c0));
  }
}

// 2^x for x <= 0, to 2e-7. Results below 2^-100 are zero, which keeps slow denormals out of the
// products that follow. NaN stays NaN.
template <class D>
HWY_INLINE hn::Vec<D> exp2_nonpositive(D d, hn::Vec<D> x) {
  const hn::RebindToSigned<D> integers;
  // Adding 1.5 * 2^23 rounds x to an integer in the low bits; the 127 is the exponent's bias.
  const auto shifter = hn::Set(d, 12582912.0F + 127);
  const auto shifted = hn::Add(x, shifter);
  const auto fraction = hn::Sub(x, hn::Sub(shifted, shifter));
  const auto power = hn::BitCast(d, hn::ShiftLeft<23>(hn::BitCast(integers, shifted)));
  const auto mantissa = polynomial(d, fraction, 1.0F, 0.69314697F, 0.24022242F, 0.055507337F,
                                   0.0096715129F, 0.0013264727F);
  return hn::IfThenZeroElse(hn::Lt(x, hn::Set(d, -100.0F)), hn::Mul(mantissa, power));
}

template <class D>
HWY_INLINE hn::Vec<D> load(D d, const float* x) {
  return hn::LoadU(d, x);
}

template <class D>
HWY_INLINE hn::Vec<D> load(D d, const BFloat16* x) {
  const hn::Rebind<std::uint16_t, D> halves;
  const auto words = hn::PromoteTo(hn::RebindToUnsigned<D>(), hn::LoadU(halves, &x->bits));
  return hn::BitCast(d, hn::ShiftLeft<16>(words));
}

template <class D>
HWY_INLINE hn::Vec<D> load(D d, const Half* x) {
  const hn::Rebind<std::uint16_t, D> halves;
  return hn::PromoteTo(d,
                       hn::BitCast(hn::Rebind<hwy::float16_t, D>(), hn::LoadU(halves, &x->bits)));
}

// The nearest bf16 value, as a float.
template <class D>
HWY_INLINE hn::Vec<D> round_to_bf16(D d, hn::Vec<D> x) {
  const hn::RebindToUnsigned<D> words;
  const auto bits = hn::BitCast(words, x);
  const auto odd = hn::And(hn::ShiftRight<16>(bits), hn::Set(words, 1));
  const auto rounded =
      hn::And(hn::Add(bits, hn::Add(odd, hn::Set(words, 0x7fff))), hn::Set(words, 0xffff0000));
  return hn::IfThenElse(hn::Eq(x, x), hn::BitCast(d, rounded), hn::Set(d, NAN));
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
