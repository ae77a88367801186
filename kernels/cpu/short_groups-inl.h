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

// A term of one panel of a GEMM's result.
struct ShortProduct {
  PanelOf<kShortWords> right;
  const ShortRow* left;  // for all rows, in whole register tiles
};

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

// Rounds alpha b, where `b` is [up to a short group, kIntegerPanel].
template <class Dots>
void round_short_columns(PanelOf<kShortWords>& rounded, const Tensor& b, float alpha) {
  const Full d;
  HWY_ALIGN float values[kShortGroup * kIntegerPanel];
  pack_panel(values, kIntegerPanel, b);
  std::fill(values + b.rows * kIntegerPanel, std::end(values), 0.0F);
  for (Index column = 0; column < kIntegerPanel; column += kLanes) {
    Vector largest = hn::Zero(d);
    for (Index k = 0; k < kShortGroup; ++k)
      largest = larger_size(largest, hn::Abs(hn::Load(d, values + k * kIntegerPanel + column)));
    hn::Store(hn::Mul(largest, hn::Set(d, alpha / kShortLimit)), d, rounded.scales + column);
    store_levels<Dots>(rounded, column, values + column,
                       hn::Mul(unit_for(largest), hn::Set(d, kShortLimit)));
  }
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
