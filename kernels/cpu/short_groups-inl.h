// GEMMs in integers whose K is an adapter's rank. Guarded as simd-inl.h is.
//
// A short group has 16 values. Both sides keep to 7 bits, so half of its products fit 16 bits
// whatever their norms.
#if defined(LORAMUON_SHORT_GROUPS_INL) == defined(HWY_TARGET_TOGGLE)
#ifdef LORAMUON_SHORT_GROUPS_INL
#undef LORAMUON_SHORT_GROUPS_INL
#else
#define LORAMUON_SHORT_GROUPS_INL
#endif

#include "kernels/cpu/rounding-inl.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {

constexpr Index kShortGroup = 16, kShortWords = kShortGroup / 4;
constexpr float kShortLimit = 63;

struct ShortRow {
  std::int32_t words[kShortWords];
  float scale;
};
using ShortPanel = PanelOf<kShortWords>;

// `a` is [rows, up to a short group].
template <class Dots>
void round_short_rows(ShortRow* rounded, const Tensor& a) {
  using Narrow = hn::CappedTag<float, kShortWords>;
  const Narrow d;
  const hn::RebindToSigned<Narrow> integers;
  constexpr Index kStep = hn::MaxLanes(d);
  float padded[kShortGroup] = {};
  for (Index row = 0; row < a.rows; ++row) {
    const float* x = a.row(row);
    if (a.cols < kShortGroup) x = std::copy_n(x, a.cols, padded) - a.cols;
    auto sizes = hn::Zero(d);
    for (Index i = 0; i < kShortGroup; i += kStep)
      sizes = larger_size(sizes, hn::Abs(hn::LoadU(d, x + i)));
    const auto largest =
        std::bit_cast<float>(hn::GetLane(hn::MaxOfLanes(integers, hn::BitCast(integers, sizes))));
    rounded[row].scale = largest * (1 / kShortLimit);
    const auto factor = hn::Set(d, kShortLimit / std::max(largest, kSmallestSize));
    for (Index w = 0; w < kShortWords; w += kStep)
      hn::StoreU(Quarters<Narrow>(x + w, kShortWords, factor).words(Dots::kBias), integers,
                 rounded[row].words + w);
  }
}

// Rounds alpha b, where `b` is [up to a short group, kPanel].
template <class Dots>
void round_short_columns(ShortPanel& rounded, const Tensor& b, float alpha) {
  const Full d;
  HWY_ALIGN float values[kShortGroup * kPanel];
  pack_panel(values, kPanel, b);
  std::fill(values + b.rows * kPanel, std::end(values), 0.0F);
  for (Index column = 0; column < kPanel; column += kLanes) {
    Vector largest = hn::Zero(d);
    for (Index k = 0; k < kShortGroup; ++k)
      largest = larger_size(largest, hn::Abs(hn::Load(d, values + k * kPanel + column)));
    hn::Store(hn::Mul(largest, hn::Set(d, alpha / kShortLimit)), d, rounded.scales + column);
    store_levels<Dots>(rounded, column, values + column,
                       hn::Mul(unit_for(largest), hn::Set(d, kShortLimit)));
  }
}

// out [rows, kPanel] += left right
template <class Dots>
HWY_INLINE void add_short_products(float* out, Index out_stride, const ShortRow* left, Index rows,
                                   const ShortPanel& right) {
  const Full d;
  const WordVector one = Dots::multiple(hn::Set(Words(), 1));
  TileRow columns[kShortWords];
#pragma GCC unroll 4
  for (Index w = 0; w < kShortWords; ++w) {
    for (int v = 0; v < kTileVectors; ++v)
      columns[w][v] = hn::Load(Words(), right.words[w] + v * kLanes);
  }
  for (const ShortRow* end = left + rows; left < end; ++left, out += out_stride) {
    TileRow sums;
    for (int v = 0; v < kTileVectors; ++v) sums[v] = hn::Load(Words(), right.starts + v * kLanes);
#pragma GCC unroll 4
    for (Index w = 0; w < kShortWords; ++w)
      Dots::add(sums, hn::Set(Words(), left->words[w]), columns[w]);
    const Vector row_scale = hn::Set(d, left->scale);
#pragma GCC unroll 4
    for (int v = 0; v < kTileVectors; ++v) {
      const Vector product =
          hn::Mul(Dots::times(sums[v], one), hn::Load(d, right.scales + v * kLanes));
      hn::StoreU(hn::MulAdd(product, row_scale, hn::LoadU(d, out + v * kLanes)), d,
                 out + v * kLanes);
    }
  }
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
