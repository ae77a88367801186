// The instructions that sum products of bytes. Guarded as simd-inl.h is.
//
// Each kind adds, in every 32-bit lane, the four products of the bytes of `left` and `right`. Those
// of `left` come with kBias added, and `start` takes that off again, given the sums of the right
// side's lower and upper pairs of bytes. All kinds give the same integers.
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

// Sums in whole lanes.
template <int kAdded>
struct WideSums {
  static constexpr int kBias = kAdded;
  static HWY_INLINE WordVector start(WordVector lower, WordVector upper) {
    return hn::Mul(hn::Add(lower, upper), hn::Set(Words(), -kBias));
  }
  static HWY_INLINE WordVector finish(WordVector sums) { return sums; }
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
  // In assembly, or the compiler reorders the additions and runs out of registers.
  static HWY_INLINE WordVector add(WordVector sums, WordVector left, WordVector right) {
    WordVector pairs;
    asm("vpmaddubsw %3, %2, %1\n\tvpaddw %1, %0, %0"
        : "+v"(sums.raw), "=&v"(pairs.raw)
        : "v"(left.raw), "v"(right.raw));
    return sums;
  }
  static HWY_INLINE WordVector finish(WordVector sums) {
    asm("vpmaddwd %1, %0, %0" : "+v"(sums.raw) : "vm"(hn::Set(Words(), 0x10001).raw));
    return sums;
  }
};

// VNNI, which older releases of Highway have no target for.
struct NewerDots : WideSums<128> {
  static HWY_INLINE WordVector add(WordVector sums, WordVector left, WordVector right) {
#if HWY_TARGET == HWY_AVX2
    asm("%{vex%} vpdpbusd %2, %1, %0" : "+x"(sums.raw) : "x"(left.raw), "x"(right.raw));
#else
    asm("vpdpbusd %2, %1, %0" : "+v"(sums.raw) : "v"(left.raw), "v"(right.raw));
#endif
    return sums;
  }
};

#else

struct UsualDots : WideSums<0> {
  static HWY_INLINE WordVector add(WordVector sums, WordVector left, WordVector right) {
    for (int shift = 0; shift < 32; shift += 8) {
      const auto byte = [&](WordVector x)
                            HWY_ATTR { return hn::ShiftRight<24>(hn::ShiftLeftSame(x, shift)); };
      sums = hn::Add(sums, hn::Mul(byte(left), byte(right)));
    }
    return sums;
  }
};

#if defined(__aarch64__) && HWY_TARGET <= HWY_NEON
struct NewerDots : WideSums<0> {
  static HWY_INLINE WordVector add(WordVector sums, WordVector left, WordVector right) {
    asm(".arch armv8.2-a+crypto+dotprod\n\tsdot %0.4s, %1.16b, %2.16b"
        : "+w"(sums.raw)
        : "w"(left.raw), "w"(right.raw));
    return sums;
  }
};
#else
using NewerDots = UsualDots;
#endif

#endif

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
