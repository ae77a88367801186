// Rounds both sides of a GEMM to 8 bits, in groups of 64 along K. Each group has a scale of its
// own, since a few channels of the activations dwarf the rest. Guarded as simd-inl.h is.
//
// Word w of a group holds its values w, 16 + w, 32 + w and 48 + w. A scale keeps each value within
// a limit, and the norm of each half of the group too. By Cauchy-Schwarz the product of two halves
// then fits 16 bits: (250 + 3) (126 + 3) < 2^15, where rounding adds the 3.
#if defined(LORAMUON_ROUNDING_INL) == defined(HWY_TARGET_TOGGLE)
#ifdef LORAMUON_ROUNDING_INL
#undef LORAMUON_ROUNDING_INL
#else
#define LORAMUON_ROUNDING_INL
#endif

#include <bit>

#include "kernels/cpu/byte_dots-inl.h"
#include "kernels/cpu/tiles-inl.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {

constexpr Index kGroup = 64, kGroupWords = kGroup / 4, kMostGroups = 12, kRowsInATile = 6;

// One group of the rows of a register tile. As in llama.cpp's K-quants, a group's scale is a whole
// multiple of its row's, so that AVX2 applies it while it widens the sums.
struct alignas(kCacheLine) RoundedRows {
  std::int32_t words[kRowsInATile][kGroupWords];
  std::int32_t multiples[kRowsInATile];  // as Dots::multiple gives them
  float scales[kRowsInATile];            // of the rows, and so alike in all groups
};

struct Limits {
  float value, norm;
};
// The right side keeps to 7 bits, so that AVX2's pairs of products cannot saturate.
constexpr Limits kLeftLimits{127, 250}, kRightLimits{63, 126};

// One group of a panel of the right side.
template <Index kWords>
struct alignas(kCacheLine) PanelOf {
  std::int32_t words[kWords][kIntegerPanel], starts[kIntegerPanel];
  float scales[kIntegerPanel];
};
using RoundedPanel = PanelOf<kGroupWords>;

// The smallest scale that keeps groups within the limits, given their halves' sums of squares.
HWY_INLINE Vector least_scale(Vector largest, Vector lower, Vector upper, Limits limits) {
  const Full d;
  return hn::Max(hn::Mul(largest, hn::Set(d, 1 / limits.value)),
                 hn::Mul(hn::Sqrt(hn::Max(lower, upper)), hn::Set(d, 1 / limits.norm)));
}

// The larger of two values with no sign. As integers, a NaN is larger than all, and so goes on.
template <class V>
HWY_INLINE V larger_size(V x, V y) {
  const hn::DFromV<V> d;
  const hn::RebindToSigned<decltype(d)> integers;
  return hn::BitCast(d, hn::Max(hn::BitCast(integers, x), hn::BitCast(integers, y)));
}

constexpr float kSmallestSize = 1e-30F;  // what is smaller rounds to zero

// Squares are summed at this scale, where they can neither overflow nor vanish.
HWY_INLINE Vector unit_for(Vector largest) {
  return hn::Div(hn::Set(Full(), 1), hn::Max(largest, hn::Set(Full(), kSmallestSize)));
}

HWY_INLINE Vector plus_square(Vector sum, const float* x, Vector unit) {
  const Vector value = hn::Mul(hn::LoadU(Full(), x), unit);
  return hn::MulAdd(value, value, sum);
}

// The levels of four vectors, `stride` apart, and the words that hold them as bytes.
template <class D = Full>
struct Quarters {
  using Integers = hn::RebindToSigned<D>;
  // Adding 1.5 * 2^23 rounds a value to an integer in the low bits.
  static constexpr float kShifter = 12582912;
  static constexpr std::uint32_t kShifterBits = std::bit_cast<std::uint32_t>(kShifter);

  HWY_INLINE Quarters(const float* x, Index stride, hn::Vec<D> factor) {
    const D d;
    for (int i = 0; i < 4; ++i)
      shifted[i] = hn::BitCast(
          Integers(), hn::MulAdd(hn::LoadU(d, x + i * stride), factor, hn::Set(d, kShifter + 128)));
  }
  HWY_INLINE auto level(int i) const { return hn::Sub(shifted[i], word(kShifterBits + 128)); }
  // Each byte is a level plus `bias`, which is 0 or 128.
  HWY_INLINE auto words(std::uint32_t bias) const {
    const auto sum = hn::Add(
        hn::Add(hn::Sub(shifted[0], word(kShifterBits * 0x101)), hn::ShiftLeft<8>(shifted[1])),
        hn::Add(hn::ShiftLeft<16>(shifted[2]), hn::ShiftLeft<24>(shifted[3])));
    return bias == 128 ? sum : hn::Xor(sum, word(0x80808080));
  }
  static HWY_INLINE auto word(std::uint32_t bits) {
    return hn::Set(Integers(), static_cast<std::int32_t>(bits));
  }

  hn::Vec<Integers> shifted[4];
};

// Lane i of the result is all lanes of x[i], folded together.
template <Index kCount = kLanes, class Fold>
HWY_INLINE Vector fold_lanes(const Vector* x, const Fold& fold) {
  if constexpr (kCount == 1) {
    return x[0];
  } else {
    const Vector first = fold_lanes<kCount / 2>(x, fold);
    const Vector second = fold_lanes<kCount / 2>(x + kCount / 2, fold);
    return fold(even_lanes(Full(), first, second), odd_lanes(Full(), first, second));
  }
}

// x, with zeros that fill up its last group.
inline Tensor in_whole_groups(const Tensor& x) {
  if (x.cols % kGroup == 0) return x;
  const Index cols = round_up(x.cols, kGroup);
  const Tensor padded = view(thread_scratch<struct PaddedRows>(x.rows * cols), x.rows, cols);
  for (Index row = 0; row < x.rows; ++row)
    std::fill(std::copy_n(x.row(row), x.cols, padded.row(row)), padded.row(row + 1), 0.0F);
  return padded;
}

// A few rows, in whole groups. Each pass takes all groups, so that none waits for the division
// before it, and the scales are found a lane each.
template <class Dots>
void round_few_rows(RoundedRows* left, const Tensor& source) {
  // A row's scale over its largest value. A group whose values are all that large then has a
  // multiple of sqrt(32) / 250 / kRowScale, which fits 15 bits.
  constexpr float kRowScale = 7e-7F;
  constexpr Index kRoom = kRowsInATile * kMostGroups + kLanes;
  const Full d;
  const Tensor a = source;  // a copy that the stores below cannot alias
  const Index groups = a.cols / kGroup;
  const Index count = a.rows * groups;
  const auto larger = [](Vector x, Vector y) HWY_ATTR { return larger_size(x, y); };
  const auto plus = [](Vector x, Vector y) HWY_ATTR { return hn::Add(x, y); };

  Vector sizes[kRoom], lower[kRoom], upper[kRoom];
  HWY_ALIGN float largest[kRoom], row_largest[kRoom], units[kRoom], factors[kRoom];
  HWY_ALIGN std::int32_t multiples[kRoom];
  for (Index n = count; n < count + kLanes; ++n) {
    sizes[n] = lower[n] = upper[n] = hn::Zero(d);
    row_largest[n] = 0;
  }
  // The largest value of each group, and of its row.
  for (Index row = 0, n = 0; row < a.rows; ++row) {
    for (const float* x = a.row(row); x < a.row(row) + a.cols; x += kGroup, ++n) {
      sizes[n] = hn::Abs(hn::LoadU(d, x));
      for (Index i = kLanes; i < kGroup; i += kLanes)
        sizes[n] = larger(sizes[n], hn::Abs(hn::LoadU(d, x + i)));
    }
  }
  for (Index n = 0; n < count; n += kLanes)
    hn::Store(fold_lanes(sizes + n, larger), d, largest + n);
  if (groups == 1) std::copy_n(largest, count, row_largest);
  for (Index first = 0; groups > 1 && first < count; first += groups) {
    std::int32_t bits = 0;
    for (Index n = first; n < first + groups; ++n)
      bits = std::max(bits, std::bit_cast<std::int32_t>(largest[n]));
    std::fill_n(row_largest + first, groups, std::bit_cast<float>(bits));
  }
  for (Index n = 0; n < count; n += kLanes)
    hn::Store(unit_for(hn::Load(d, row_largest + n)), d, units + n);
  // The squares of each half.
  for (Index row = 0, n = 0; row < a.rows; ++row) {
    for (const float* x = a.row(row); x < a.row(row) + a.cols; x += kGroup, ++n) {
      Vector first = hn::Zero(d), second = first;
      for (Index i = 0; i < kGroup / 2; i += kLanes) {
        first = plus_square(first, x + i, hn::Set(d, units[n]));
        second = plus_square(second, x + kGroup / 2 + i, hn::Set(d, units[n]));
      }
      lower[n] = first;
      upper[n] = second;
    }
  }
  // The scales, rounded up to whole multiples.
  for (Index n = 0; n < count; n += kLanes) {
    const Vector unit = hn::Load(d, units + n);
    const Vector least =
        least_scale(hn::Mul(hn::Load(d, largest + n), unit), fold_lanes(lower + n, plus),
                    fold_lanes(upper + n, plus), kLeftLimits);
    const WordVector multiple =
        hn::ConvertTo(Words(), hn::MulAdd(least, hn::Set(d, 1 / kRowScale), hn::Set(d, 1)));
    hn::Store(Dots::multiple(multiple), Words(), multiples + n);
    hn::Store(hn::Div(unit, hn::Mul(hn::ConvertTo(d, multiple), hn::Set(d, kRowScale))), d,
              factors + n);
  }
  for (Index row = 0, n = 0; row < a.rows; ++row) {
    RoundedRows* tile = left + row / kRowsInATile * groups;
    const Index line = row % kRowsInATile;
    for (Index group = 0; group < groups; ++group, ++n, ++tile) {
      const float* x = a.row(row) + group * kGroup;
      // The next rows' first pass would otherwise wait for memory.
      for (Index i = 0; i < kGroup; i += kFloatsInALine)
        __builtin_prefetch(x + a.rows * a.row_stride + i);
      tile->multiples[line] = multiples[n];
      tile->scales[line] = row_largest[n] * kRowScale;
      for (Index w = 0; w < kGroupWords; w += kLanes)
        hn::Store(Quarters<>(x + w, kGroupWords, hn::Set(d, factors[n])).words(Dots::kBias),
                  Words(), &tile->words[line][w]);
    }
  }
}

// left [tiles, groups] = a [rows, up to kMostGroups groups], rounded.
template <class Dots>
void round_rows(RoundedRows* left, const Tensor& a) {
  const Index groups = ceil_div(a.cols, kGroup);
  const Index tiles = kMostGroups / groups;
  for (Index row = 0; row < a.rows; row += tiles * kRowsInATile, left += tiles * groups)
    round_few_rows<Dots>(
        left, in_whole_groups(a.slice_rows(row, std::min(tiles * kRowsInATile, a.rows - row))));
}

// Sets the words and the starts of a vector of a panel's columns. x is [group, kIntegerPanel].
template <class Dots, Index kWords>
HWY_INLINE void store_levels(PanelOf<kWords>& rounded, Index column, const float* x,
                             Vector factor) {
  WordVector lower = hn::Zero(Words());
  WordVector upper = lower;
  for (Index w = 0; w < kWords; ++w) {
    const Quarters<> quarters(x + w * kIntegerPanel, kWords * kIntegerPanel, factor);
    hn::StoreU(quarters.words(0), Words(), &rounded.words[w][column]);
    lower = hn::Add(lower, hn::Add(quarters.level(0), quarters.level(1)));
    upper = hn::Add(upper, hn::Add(quarters.level(2), quarters.level(3)));
  }
  hn::StoreU(Dots::start(lower, upper), Words(), rounded.starts + column);
}

// `values` is [kGroup, kIntegerPanel], of which `cols` columns count.
template <class Dots>
HWY_INLINE void round_panel(RoundedPanel& rounded, const float* values, Index cols) {
  const Full d;
  for (Index column = 0; column < cols; column += kLanes) {
    const float* x = values + column;
    Vector sizes[4] = {hn::Zero(d), hn::Zero(d), hn::Zero(d), hn::Zero(d)};
    Vector squares[4] = {hn::Zero(d), hn::Zero(d), hn::Zero(d), hn::Zero(d)};
    for (Index w = 0; w < kGroupWords; ++w) {
      for (int i = 0; i < 4; ++i)
        sizes[i] =
            hn::Max(sizes[i], hn::Abs(hn::LoadU(d, x + (i * kGroupWords + w) * kIntegerPanel)));
    }
    const Vector unit = unit_for(hn::Max(hn::Max(sizes[0], sizes[1]), hn::Max(sizes[2], sizes[3])));
    for (Index w = 0; w < kGroupWords; ++w) {
      for (int i = 0; i < 4; ++i)
        squares[i] = plus_square(squares[i], x + (i * kGroupWords + w) * kIntegerPanel, unit);
    }
    const Vector first = hn::Add(squares[0], squares[1]);
    const Vector second = hn::Add(squares[2], squares[3]);
    const Vector factor = hn::Div(unit, least_scale(hn::Set(d, 1), first, second, kRightLimits));
    // The product with zero lets a NaN go on.
    hn::StoreU(hn::MulAdd(hn::Add(first, second), hn::Zero(d), hn::Div(hn::Set(d, 1), factor)), d,
               rounded.scales + column);
    store_levels<Dots>(rounded, column, x, factor);
  }
}

// right [panels, groups] = b [K, columns], rounded. Its panels lie `stride` groups apart.
template <class Dots>
void round_columns(RoundedPanel* right, Index stride, const Tensor& b) {
  const Index groups = ceil_div(b.rows, kGroup);
  for (Index index = 0; index < groups * ceil_div(b.cols, kIntegerPanel); ++index) {
    const Index k = index % groups * kGroup;
    const Index column = index / groups * kIntegerPanel;
    const Tensor part = b.slice_rows(k, std::min(kGroup, b.rows - k))
                            .slice_cols(column, std::min(kIntegerPanel, b.cols - column));
    HWY_ALIGN float values[kGroup * kIntegerPanel];
    pack_panel(values, kIntegerPanel, part);
    std::fill(values + part.rows * kIntegerPanel, std::end(values), 0.0F);
    round_panel<Dots>(right[index / groups * stride + index % groups], values, part.cols);
  }
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
