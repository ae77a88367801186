// AVX-512 BF16 multiplies a pair of bf16 values in each lane where one float would be. So a GEMM
// whose operands hold such pairs along K runs through the tiles for floats, at half the depth.
// Guarded as simd-inl.h is, and in assembly since older releases of Highway have no target for it.
#if defined(LORAMUON_BF16_PAIRS_INL) == defined(HWY_TARGET_TOGGLE)
#ifdef LORAMUON_BF16_PAIRS_INL
#undef LORAMUON_BF16_PAIRS_INL
#else
#define LORAMUON_BF16_PAIRS_INL
#endif

#include "kernels/cpu/simd-inl.h"

#if HWY_ARCH_X86 && HWY_TARGET <= HWY_AVX3
HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {

struct PairDots {
  static HWY_INLINE Vector add(Vector sums, Vector left, Vector right) {
    asm("vdpbf16ps %2, %1, %0" : "+v"(sums.raw) : "v"(left.raw), "v"(right.raw));
    return sums;
  }
};

// The lanes of `first` and then those of `second`, as bf16.
HWY_INLINE Vector narrowed(Vector first, Vector second) {
  Vector both;
  asm("vcvtne2ps2bf16 %1, %2, %0" : "=v"(both.raw) : "v"(first.raw), "v"(second.raw));
  return both;
}

// The same, but taken in turn.
HWY_INLINE Vector interleaved(Vector first, Vector second) {
  const hn::RebindToSigned<Full> words;
  const auto order = hn::Add(hn::Mul(hn::Iota(words, 0), hn::Set(words, 0x10001)),
                             hn::Set(words, std::int32_t{kLanes} << 16));
  Vector both = narrowed(first, second);
  asm("vpermw %0, %1, %0" : "+v"(both.raw) : "v"(order.raw));
  return both;
}

// The first `count` floats, of which there may be fewer than none, and then zeros.
HWY_INLINE Vector load_up_to(const float* x, Index count) {
  return hn::MaskedLoad(hn::FirstN(Full(), std::clamp<Index>(count, 0, kLanes)), Full(), x);
}

// Neighbours in one line make a pair. `ahead` is the distance to a line that comes soon.
HWY_INLINE void pair_along(float* out, const float* x, Index count, Index ahead) {
  const Full d;
  Index i = 0;
  for (; i + 2 * kLanes <= count; i += 2 * kLanes, out += kLanes) {
    for (const Index next : {i, i + kLanes}) __builtin_prefetch(x + ahead + next);
    hn::Store(narrowed(hn::LoadU(d, x + i), hn::LoadU(d, x + i + kLanes)), d, out);
  }
  if (i == count) return;
  hn::Store(narrowed(load_up_to(x + i, count - i), load_up_to(x + i + kLanes, count - i - kLanes)),
            d, out);
}

// Neighbours in two lines make a pair. A last line may have no second.
HWY_INLINE void pair_across(float* out, const float* x, Index count, Index stride,
                            bool has_second) {
  const Full d;
  Index i = 0;
  for (; has_second && i + kLanes <= count; i += kLanes) {
    for (const Index line : {4, 5}) __builtin_prefetch(x + line * stride + i);
    hn::Store(interleaved(hn::LoadU(d, x + i), hn::LoadU(d, x + stride + i)), d, out + i);
  }
  for (; i < count; i += kLanes) {
    const Vector second = load_up_to(x + stride + i, has_second ? count - i : 0);
    hn::Store(interleaved(load_up_to(x + i, count - i), second), d, out + i);
  }
}

// x [rows, K] as pairs [rows, K / 2], in its own orientation.
template <class Purpose>
HWY_NOINLINE Tensor as_pairs(const Tensor& source) {
  const Tensor x = source;  // a copy that the stores cannot alias
  const Index depth = ceil_div(x.cols, 2);
  const auto room = [](Index lines, Index length) {
    const Index stride = (ceil_div(length, kLanes) | 1) * kLanes;  // odd, to use all cache sets
    return view(thread_scratch<Purpose>(lines * stride), lines, stride).slice_cols(0, length);
  };
  if (x.column_major()) {
    const Tensor pairs = room(depth, x.rows);
    for (Index k = 0; k < x.cols; k += 2)
      pair_across(pairs.row(k / 2), &x.at(0, 0, k), x.rows, x.col_stride, k + 1 < x.cols);
    return pairs.t();
  }
  const Tensor pairs = room(x.rows, depth);
  for (Index i = 0; i < x.rows; ++i) pair_along(pairs.row(i), x.row(i), x.cols, 2 * x.row_stride);
  return pairs;
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();
#endif

#endif
