// GEMMs in 8-bit integers. Both sides are rounded in groups of 64 along K, each group
// with a scale of its own, since a few channels of the activations dwarf the rest.
//
// Word w of a group holds its values w, 16 + w, 32 + w and 48 + w. A scale keeps each value within
// a limit, and the norm of each half of the group too. By Cauchy-Schwarz the product of two halves
// then fits 16 bits: (250 + 3) (126 + 3) < 2^15, where rounding adds the 3.
#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/integer_matmul.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/byte_dots-inl.h"
#include "kernels/cpu/cpu_device.h"
#include "kernels/cpu/tiles-inl.h"
#include "kernels/cpu/weight_blocks.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {
namespace {

constexpr Index kGroup = 64, kGroupWords = kGroup / 4, kRowsInATile = 6;

// One group of the rows of a register tile. A tile's groups follow each other.
struct RoundedRows {
  std::int32_t words[kRowsInATile][kGroupWords];
  float scales[kRowsInATile];
};

struct Limits {
  float value, norm;
};
// The right side keeps to 7 bits, so that AVX2's pairs of products cannot saturate.
constexpr Limits kLeftLimits{127, 250}, kRightLimits{63, 126};
constexpr Index kMostGroups = 12, kPanelsAtATime = kBlockColumns / kPanel;

// One group of a panel of the right side.
struct alignas(kCacheLine) RoundedPanel {
  std::int32_t words[kGroupWords][kPanel], starts[kPanel];
  float scales[kPanel];
};

// What the values of groups are multiplied by, and its inverse. A NaN goes on in the latter.
struct Scaling {
  Vector factor, scale;

  // From the halves' sums of squares, of values that were multiplied by `unit`.
  static HWY_INLINE Scaling of(Vector unit, Vector lower, Vector upper, Limits limits) {
    const Full d;
    const Vector fitting =
        hn::Div(hn::Set(d, limits.norm), hn::Sqrt(hn::Max(hn::Max(lower, upper), hn::Set(d, 1))));
    const Vector factor = hn::Mul(unit, hn::Min(fitting, hn::Set(d, limits.value)));
    return {factor, hn::MulAdd(hn::Add(lower, upper), hn::Zero(d), hn::Div(hn::Set(d, 1), factor))};
  }
};

// Squares are summed at this scale, where they can neither overflow nor vanish.
HWY_INLINE Vector unit_for(Vector largest) {
  return hn::Div(hn::Set(Full(), 1), hn::Max(largest, hn::Set(Full(), 1e-30F)));
}

HWY_INLINE Vector plus_square(Vector sum, const float* x, Vector unit) {
  const Vector value = hn::Mul(hn::LoadU(Full(), x), unit);
  return hn::MulAdd(value, value, sum);
}

// The levels of four vectors, `stride` apart, and the words that hold them as bytes.
struct Quarters {
  HWY_INLINE Quarters(const float* x, Index stride, Vector factor) {
    for (int i = 0; i < 4; ++i)
      levels[i] = hn::NearestInt(hn::Mul(hn::LoadU(Full(), x + i * stride), factor));
  }
  HWY_INLINE WordVector words() const {
    const auto byte = [&](int i) HWY_ATTR { return hn::And(levels[i], hn::Set(Words(), 0xff)); };
    return hn::Or(hn::Or(byte(0), hn::ShiftLeft<8>(byte(1))),
                  hn::Or(hn::ShiftLeft<16>(byte(2)), hn::ShiftLeft<24>(levels[3])));
  }

  WordVector levels[4];
};

HWY_INLINE void round_group(RoundedRows& rounded, Index row, const float* x) {
  const Full d;
  Vector largest = hn::Zero(d);
  for (Index i = 0; i < kGroup; i += kLanes)
    largest = hn::Max(largest, hn::Abs(hn::LoadU(d, x + i)));
  const Vector unit = unit_for(hn::MaxOfLanes(d, largest));
  Vector lower = hn::Zero(d);
  Vector upper = lower;
  for (Index i = 0; i < kGroup / 2; i += kLanes) {
    lower = plus_square(lower, x + i, unit);
    upper = plus_square(upper, x + kGroup / 2 + i, unit);
  }
  const auto [factor, scale] =
      Scaling::of(unit, hn::SumOfLanes(d, lower), hn::SumOfLanes(d, upper), kLeftLimits);
  rounded.scales[row] = hn::GetLane(scale);
  const WordVector bias =
      hn::Set(Words(), static_cast<std::int32_t>(UsualDots::kBias * 0x01010101U));
  for (Index w = 0; w < kGroupWords; w += kLanes)
    hn::StoreU(hn::Xor(Quarters(x + w, kGroupWords, factor).words(), bias), Words(),
               &rounded.words[row][w]);
}

// `values` is [kGroup, kPanel].
template <class Dots>
HWY_INLINE void round_panel(RoundedPanel& rounded, const float* values) {
  const Full d;
  for (Index column = 0; column < kPanel; column += kLanes) {
    const float* x = values + column;
    Vector sizes[4] = {hn::Zero(d), hn::Zero(d), hn::Zero(d), hn::Zero(d)};
    Vector squares[4] = {hn::Zero(d), hn::Zero(d), hn::Zero(d), hn::Zero(d)};
    for (Index w = 0; w < kGroupWords; ++w) {
      for (int i = 0; i < 4; ++i)
        sizes[i] = hn::Max(sizes[i], hn::Abs(hn::LoadU(d, x + (i * kGroupWords + w) * kPanel)));
    }
    const Vector unit = unit_for(hn::Max(hn::Max(sizes[0], sizes[1]), hn::Max(sizes[2], sizes[3])));
    for (Index w = 0; w < kGroupWords; ++w) {
      for (int i = 0; i < 4; ++i)
        squares[i] = plus_square(squares[i], x + (i * kGroupWords + w) * kPanel, unit);
    }
    const auto [factor, scale] = Scaling::of(unit, hn::Add(squares[0], squares[1]),
                                             hn::Add(squares[2], squares[3]), kRightLimits);
    hn::StoreU(scale, d, rounded.scales + column);
    WordVector lower = hn::Zero(Words());
    WordVector upper = lower;
    for (Index w = 0; w < kGroupWords; ++w) {
      const Quarters quarters(x + w * kPanel, kGroupWords * kPanel, factor);
      hn::StoreU(quarters.words(), Words(), &rounded.words[w][column]);
      lower = hn::Add(lower, hn::Add(quarters.levels[0], quarters.levels[1]));
      upper = hn::Add(upper, hn::Add(quarters.levels[2], quarters.levels[3]));
    }
    hn::StoreU(Dots::start(lower, upper), Words(), rounded.starts + column);
  }
}

using TileTotals = float[kRowsInATile][kPanel];

template <class Dots>
HWY_NOINLINE void multiply_groups(TileTotals& totals, const RoundedRows* left,
                                  const RoundedPanel* right, Index groups) {
  const Full d;
  // Spelled out, since a memset would wait for the lines that are being fetched.
#pragma GCC unroll 6
  for (auto& line : totals) {
    for (int v = 0; v < kTileVectors; ++v) hn::Store(hn::Zero(d), d, line + v * kLanes);
  }
  for (const RoundedRows* end = left + groups; left < end; ++left, ++right) {
    WordVector sums[kRowsInATile][kTileVectors];
#pragma GCC unroll 6
    for (auto& line : sums) {
      for (int v = 0; v < kTileVectors; ++v)
        line[v] = hn::Load(Words(), right->starts + v * kLanes);
    }
#pragma GCC unroll 16
    for (Index w = 0; w < kGroupWords; ++w) {
      WordVector columns[kTileVectors];
      for (int v = 0; v < kTileVectors; ++v)
        columns[v] = hn::Load(Words(), right->words[w] + v * kLanes);
#pragma GCC unroll 6
      for (int i = 0; i < kRowsInATile; ++i) {
        const WordVector row = hn::Set(Words(), left->words[i][w]);
        for (int v = 0; v < kTileVectors; ++v) sums[i][v] = Dots::add(sums[i][v], row, columns[v]);
      }
    }
#pragma GCC unroll 6
    for (int i = 0; i < kRowsInATile; ++i) {
#pragma GCC unroll 4
      for (int v = 0; v < kTileVectors; ++v) {
        float* total = totals[i] + v * kLanes;
        const Vector sum = hn::Mul(hn::ConvertTo(d, Dots::finish(sums[i][v])),
                                   hn::Load(d, right->scales + v * kLanes));
        hn::Store(hn::MulAdd(sum, hn::Set(d, left->scales[i]), hn::Load(d, total)), d, total);
      }
    }
  }
}

// out = alpha totals + beta out, for the part of a tile that lies inside the result.
HWY_INLINE void store_tile(const Matmul& op, Index row, Index column, const TileTotals& totals) {
  const float alpha = op.alpha;
  const float beta = op.beta;
  const Index cols = std::min(kPanel, op.out.cols - column);
  for (Index i = 0; i < std::min(kRowsInATile, op.out.rows - row); ++i) {
    float* out = op.out.row(row + i) + column;
    for_each_vector(cols, [&](auto d, Index j) HWY_ATTR {
      const auto result = hn::Mul(hn::Set(d, alpha), hn::LoadU(d, totals[i] + j));
      hn::StoreU(beta != 0 ? hn::MulAdd(hn::Set(d, beta), hn::LoadU(d, out + j), result) : result,
                 d, out + j);
    });
  }
}

// right [panels, groups] = b [K, columns], rounded.
template <class Dots>
void round_columns(RoundedPanel* right, const Tensor& b) {
  const Index groups = ceil_div(b.rows, kGroup);
  for (Index index = 0; index < groups * ceil_div(b.cols, kPanel); ++index) {
    const Index k = index % groups * kGroup;
    const Index column = index / groups * kPanel;
    const Tensor part = b.slice_rows(k, std::min(kGroup, b.rows - k))
                            .slice_cols(column, std::min(kPanel, b.cols - column));
    HWY_ALIGN float values[kGroup * kPanel];
    pack_panel(values, kPanel, part);
    std::fill(values + part.rows * kPanel, std::end(values), 0.0F);
    round_panel<Dots>(right[index], values);
  }
}

// One tile of `op.out`.
template <class Dots>
HWY_INLINE void multiply_rounded(const Matmul& op, Index row, Index panel, const RoundedRows* left,
                                 const RoundedPanel* right) {
  const Index groups = ceil_div(op.a.cols, kGroup);
  for (Index i = 0; i < std::min(kRowsInATile, op.out.rows - row); ++i) {
    for (Index j = 0; j < kPanel; j += kFloatsInALine)
      __builtin_prefetch(op.out.row(row + i) + panel * kPanel + j, 1);
  }
  HWY_ALIGN TileTotals totals;
  multiply_groups<Dots>(totals, left + row / kRowsInATile * groups, right + panel * groups, groups);
  store_tile(op, row, panel * kPanel, totals);
}

// A few panels of `b` are rounded once and stay in L2, while all tiles of rows pass them.
template <class Dots>
void multiply_by_rounded_columns(const WeightBlock& block, const RoundedRows* left) {
  constexpr Index kRowsAtATime = 8 * kRowsInATile;
  const Matmul& op = block.op;
  const Index panels = ceil_div(op.b.cols, kPanel);
  auto* right = reinterpret_cast<RoundedPanel*>(
      thread_scratch<RoundedPanel, std::byte>(kMostGroups * kPanelsAtATime * sizeof(RoundedPanel)));
  round_columns<Dots>(right, op.b);
  Lookahead weights(block.next, ceil_div(op.out.rows, kRowsInATile) * panels + 1);
  block.for_each_chunk(kRowsAtATime, [&](Index first, Index rows) HWY_ATTR {
    for (Index row = first; row < first + rows; row += kRowsInATile) {
      for (Index panel = 0; panel < panels; ++panel) {
        weights.fetch_some();
        multiply_rounded<Dots>(op, row, panel, left, right);
      }
    }
  });
}

// With weights that were rounded beforehand, threads take equal runs of tiles, panel by panel.
template <class Dots>
void multiply_by_packed_columns(const Matmul& op, const RoundedRows* left, Index threads) {
  const Index tiles = ceil_div(op.out.rows, kRowsInATile);
  const Index panels = ceil_div(op.out.cols, kPanel);
  const Index panel_floats = ceil_div(op.a.cols, kGroup) * sizeof(RoundedPanel) / sizeof(float);
  const auto* right = op.b.data<RoundedPanel>();
  const Tensor by_panel = view(op.b.data(), panels, panel_floats);
  parallel_for(panels * tiles, kPanel * op.a.cols / 8, threads,
               [&](Index begin, Index end) HWY_ATTR {
                 Lookahead next;
                 for (Index item = begin; item < end; ++item) {
                   const Index panel = item / tiles;
                   if (item % tiles == 0 && tiles > 1 && panel + 1 < panels)
                     next = Lookahead(by_panel.slice_rows(panel + 1, 1), tiles + 1);
                   next.fetch_some();
                   multiply_rounded<Dots>(op, item % tiles * kRowsInATile, panel, left, right);
                 }
               });
}

void round_tiles(RoundedRows* rounded, const Tensor& a, Index begin, Index end) {
  const Index groups = ceil_div(a.cols, kGroup);
  for (Index row = begin * kRowsInATile; row < end * kRowsInATile; ++row) {
    const float* x = a.row(std::min(row, a.rows - 1));
    RoundedRows* tile = rounded + row / kRowsInATile * groups;
    for (Index group = 0; group < a.cols / kGroup; ++group)
      round_group(tile[group], row % kRowsInATile, x + group * kGroup);
    if (a.cols % kGroup == 0) continue;
    float rest[kGroup] = {};
    std::copy(x + (groups - 1) * kGroup, x + a.cols, rest);
    round_group(tile[groups - 1], row % kRowsInATile, rest);
  }
}

const RoundedRows* rounded_rows(const Tensor& a, Index threads) {
  const Index tiles = ceil_div(a.rows, kRowsInATile);
  auto* rounded = thread_scratch<RoundedRows, RoundedRows>(tiles * ceil_div(a.cols, kGroup));
  parallel_for(tiles, kRowsInATile * a.cols, threads,
               [&](Index begin, Index end) { round_tiles(rounded, a, begin, end); });
  return rounded;
}

template <class Dots>
void multiply_with(const Matmul& op, Index threads) {
  if (op.b_is_packed)
    return multiply_by_packed_columns<Dots>(op, rounded_rows(op.a, threads), threads);
  split_k(op, kGroup, kMostGroups * kGroup, [&](const Matmul& part) {
    const RoundedRows* left = rounded_rows(part.a, threads);
    share_weight_blocks(part, kBlockColumns, threads, [&](const WeightBlock& block) {
      multiply_by_rounded_columns<Dots>(block, left);
    });
  });
}

}  // namespace

void multiply_integers(const Matmul& op, Index threads) {
  has_byte_dots(kLanes) ? multiply_with<NewerDots>(op, threads)
                        : multiply_with<UsualDots>(op, threads);
}

Index packed_size(Index outputs, Index inputs) {
  return ceil_div(outputs, kPanel) * ceil_div(inputs, kGroup) * Index{sizeof(RoundedPanel)};
}

void pack_columns(std::byte* packed, const Tensor& b) {
  auto* right = reinterpret_cast<RoundedPanel*>(packed);
  has_byte_dots(kLanes) ? round_columns<NewerDots>(right, b) : round_columns<UsualDots>(right, b);
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace loramuon::cpu {

HWY_EXPORT(multiply_integers);
HWY_EXPORT(packed_size);
HWY_EXPORT(pack_columns);

namespace {
Index packed_bytes(Index outputs, Index inputs) {
  return HWY_DYNAMIC_DISPATCH(packed_size)(outputs, inputs);
}
void pack(std::byte* packed, const Tensor& b) { HWY_DYNAMIC_DISPATCH(pack_columns)(packed, b); }
}  // namespace

void integer_matmul(const Matmul& op, Index threads) {
  HWY_DYNAMIC_DISPATCH(multiply_integers)(op, threads);
}

}  // namespace loramuon::cpu

loramuon::Index loramuon::packed_int8_bytes(Index outputs, Index inputs) {
  return cpu::packed_bytes(outputs, inputs);
}
void loramuon::pack_int8(std::byte* packed, const Tensor& weights) {
  cpu::pack(packed, weights.t());
}
#endif
