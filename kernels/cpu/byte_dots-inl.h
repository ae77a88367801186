// The instructions that sum products of bytes. Guarded as simd-inl.h is.
//
// Each kind adds, in every 32-bit lane, the four products of the bytes of `left` and `right`. Those
// of `left` come with kBias added, and `start` takes that off again, given the sums of the right
// side's lower and upper pairs of bytes. `total` gives the sums as floats, and `times` with a
// 15-bit `multiple`. All kinds give the same numbers.
#if defined(LORAMUON_BYTE_DOTS_INL) == defined(HWY_TARGET_TOGGLE)
#ifdef LORAMUON_BYTE_DOTS_INL
#undef LORAMUON_BYTE_DOTS_INL
#else
#define LORAMUON_BYTE_DOTS_INL
#endif

#include "kernels/cpu/simd-inl.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {

using Words = hn::RebindToSigned<Full>;
using WordVector = hn::Vec<Words>;
// A tile of integers is two vectors wide, so that 32 registers hold its totals beside its sums.
constexpr int kIntegerVectors = 2;
constexpr Index kIntegerPanel = kIntegerVectors * kLanes;

// Sums in whole lanes.
template <int kAdded>
struct WideSums {
  static constexpr int kBias = kAdded;
  static HWY_INLINE WordVector start(WordVector lower, WordVector upper) {
    return hn::Mul(hn::Add(lower, upper), hn::Set(Words(), -kBias));
  }
  static HWY_INLINE WordVector multiple(WordVector x) {
    return hn::BitCast(Words(), hn::ConvertTo(Full(), x));
  }
  static HWY_INLINE Vector total(WordVector sums) { return hn::ConvertTo(Full(), sums); }
  static HWY_INLINE Vector times(WordVector sums, WordVector multiple) {
    return hn::Mul(hn::ConvertTo(Full(), sums), hn::BitCast(Full(), multiple));
  }
};

// Better targets have lower bits, so this takes in those that newer releases of Highway add.
#if HWY_ARCH_X86 && HWY_TARGET <= HWY_AVX2

// Sums in the 16-bit halves of a lane, which is twice as fast as widening each product. A pair of
// products must not saturate; a sum may wrap on its way, if it ends within 16 bits.
struct UsualDots {
  static constexpr int kBias = 128;
  static HWY_INLINE WordVector start(WordVector lower, WordVector upper) {
    return hn::Or(hn::And(hn::ShiftLeft<7>(hn::Neg(lower)), hn::Set(Words(), 0xffff)),
                  hn::ShiftLeft<23>(hn::Neg(upper)));
  }
  // In assembly, or the compiler reorders the additions and runs out of registers. Two products and
  // then two sums is the order in which Zen 3 spreads them best over its pipes.
  template <int kCount>
  static HWY_INLINE void add(WordVector (&sums)[kCount], WordVector left, const WordVector* right) {
    WordVector pairs[kCount];
    for (int v = 0; v < kCount; ++v)
      asm volatile("vpmaddubsw %2, %1, %0" : "=v"(pairs[v].raw) : "v"(left.raw), "v"(right[v].raw));
    for (int v = 0; v < kCount; ++v)
      asm volatile("vpaddw %2, %1, %0" : "=v"(sums[v].raw) : "v"(pairs[v].raw), "v"(sums[v].raw));
  }
  static HWY_INLINE WordVector multiple(WordVector x) { return hn::Or(x, hn::ShiftLeft<16>(x)); }
  static HWY_INLINE Vector times(WordVector sums, WordVector multiple) {
    asm("vpmaddwd %1, %0, %0" : "+v"(sums.raw) : "v"(multiple.raw));
    return hn::ConvertTo(Full(), sums);
  }
  static HWY_INLINE Vector total(WordVector sums) { return times(sums, hn::Set(Words(), 0x10001)); }
};

// VNNI, which older releases of Highway have no target for.
struct NewerDots : WideSums<128> {
  template <int kCount>
  static HWY_INLINE void add(WordVector (&sums)[kCount], WordVector left, const WordVector* right) {
    for (int v = 0; v < kCount; ++v) {
#if HWY_TARGET == HWY_AVX2
      asm volatile("%{vex%} vpdpbusd %2, %1, %0"
                   : "+x"(sums[v].raw)
                   : "x"(left.raw), "x"(right[v].raw));
#else
      asm volatile("vpdpbusd %2, %1, %0" : "+v"(sums[v].raw) : "v"(left.raw), "v"(right[v].raw));
#endif
    }
  }
};

#else

struct UsualDots : WideSums<0> {
  template <int kCount>
  static HWY_INLINE void add(WordVector (&sums)[kCount], WordVector left, const WordVector* right) {
    for (int shift = 0; shift < 32; shift += 8) {
      const auto byte = [&](WordVector x)
                            HWY_ATTR { return hn::ShiftRight<24>(hn::ShiftLeftSame(x, shift)); };
      for (int v = 0; v < kCount; ++v)
        sums[v] = hn::Add(sums[v], hn::Mul(byte(left), byte(right[v])));
    }
  }
};

#if defined(__aarch64__) && HWY_TARGET <= HWY_NEON
struct NewerDots : WideSums<0> {
  template <int kCount>
  static HWY_INLINE void add(WordVector (&sums)[kCount], WordVector left, const WordVector* right) {
    for (int v = 0; v < kCount; ++v) {
      asm(".arch armv8.2-a+crypto+dotprod\n\tsdot %0.4s, %1.16b, %2.16b"
          : "+w"(sums[v].raw)
          : "w"(left.raw), "w"(right[v].raw));
    }
  }
};
#else
using NewerDots = UsualDots;
#endif

#endif

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
