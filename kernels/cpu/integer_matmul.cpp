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
#include "kernels/cpu/partition.h"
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

// The largest lane of each of kLanes vectors, as one vector.
template <int kCount>
HWY_INLINE Vector maxima_of_lanes(const Vector (&x)[kCount]) {
  if constexpr (kCount == 1) {
    return x[0];
  } else {
    Vector folded[kCount / 2];
#pragma GCC unroll 8
    for (int i = 0; i < kCount; i += 2)
      folded[i / 2] =
          hn::Max(even_lanes(Full(), x[i], x[i + 1]), odd_lanes(Full(), x[i], x[i + 1]));
    return maxima_of_lanes(folded);
  }
}

// Rounds up to kLanes neighbouring groups of one row. Their scales are found together, a lane each.
HWY_INLINE void round_groups(RoundedRows* rounded, Index row, const float* x, Index count) {
  const Full d;
  Vector sizes[kLanes];
  Vector halves[2][kLanes];
  for (Index g = 0; g < kLanes; ++g) sizes[g] = halves[0][g] = halves[1][g] = hn::Zero(d);
  for (Index g = 0; g < count; ++g) {
    Vector largest = hn::Zero(d);
    for (Index i = 0; i < kGroup; i += kLanes)
      largest = hn::Max(largest, hn::Abs(hn::LoadU(d, x + g * kGroup + i)));
    sizes[g] = largest;
  }
  HWY_ALIGN float units[kLanes], sums[2][2 * kLanes], factors[kLanes], scales[kLanes];
  hn::Store(unit_for(maxima_of_lanes(sizes)), d, units);
  for (Index g = 0; g < count; ++g) {
    for (Index half = 0; half < 2; ++half) {
      Vector sum = hn::Zero(d);
      for (Index i = 0; i < kGroup / 2; i += kLanes)
        sum = plus_square(sum, x + g * kGroup + half * kGroup / 2 + i, hn::Set(d, units[g]));
      halves[half][g] = sum;
    }
  }
  for (Index half = 0; half < 2; ++half) store_sums_of_lanes(sums[half], halves[half]);
  const Scaling scaling =
      Scaling::of(hn::Load(d, units), hn::Load(d, sums[0]), hn::Load(d, sums[1]), kLeftLimits);
  hn::Store(scaling.factor, d, factors);
  hn::Store(scaling.scale, d, scales);
  const WordVector bias =
      hn::Set(Words(), static_cast<std::int32_t>(UsualDots::kBias * 0x01010101U));
  for (Index g = 0; g < count; ++g) {
    rounded[g].scales[row] = scales[g];
    for (Index w = 0; w < kGroupWords; w += kLanes)
      hn::StoreU(
          hn::Xor(Quarters(x + g * kGroup + w, kGroupWords, hn::Set(d, factors[g])).words(), bias),
          Words(), &rounded[g].words[row][w]);
  }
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

// The first kRows rows of a tile. Between groups it fetches a row of `out` and a few of the next
// weights, since a burst of fetches would hold it up.
template <class Dots, int kRows>
HWY_NOINLINE void multiply_groups(TileTotals& totals, const RoundedRows* left,
                                  const RoundedPanel* right, Index groups, const float* out,
                                  Index out_stride, Lookahead& weights) {
  const Full d;
  // Spelled out, since a memset would wait for the lines that are being fetched.
#pragma GCC unroll 6
  for (int i = 0; i < kRows; ++i) {
    for (int v = 0; v < kTileVectors; ++v) hn::Store(hn::Zero(d), d, totals[i] + v * kLanes);
  }
  for (Index group = 0; group < groups; ++group, ++left, ++right) {
    for (Index j = 0; j < kPanel && group < kRows; j += kFloatsInALine)
      __builtin_prefetch(out + group * out_stride + j, 1);
    weights.fetch_some();
    WordVector sums[kRows][kTileVectors];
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
      for (int i = 0; i < kRows; ++i) {
        const WordVector row = hn::Set(Words(), left->words[i][w]);
        for (int v = 0; v < kTileVectors; ++v) sums[i][v] = Dots::add(sums[i][v], row, columns[v]);
      }
    }
#pragma GCC unroll 6
    for (int i = 0; i < kRows; ++i) {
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

// right [panels, groups] = b [K, columns], rounded. Its panels lie `stride` groups apart.
template <class Dots>
void round_columns(RoundedPanel* right, Index stride, const Tensor& b) {
  const Index groups = ceil_div(b.rows, kGroup);
  for (Index index = 0; index < groups * ceil_div(b.cols, kPanel); ++index) {
    const Index k = index % groups * kGroup;
    const Index column = index / groups * kPanel;
    const Tensor part = b.slice_rows(k, std::min(kGroup, b.rows - k))
                            .slice_cols(column, std::min(kPanel, b.cols - column));
    HWY_ALIGN float values[kGroup * kPanel];
    pack_panel(values, kPanel, part);
    std::fill(values + part.rows * kPanel, std::end(values), 0.0F);
    round_panel<Dots>(right[index / groups * stride + index % groups], values);
  }
}

// One tile of `op.out`.
template <class Dots>
HWY_INLINE void multiply_rounded(const Matmul& op, Index row, Index panel, const RoundedRows* left,
                                 const RoundedPanel* right, Lookahead& weights) {
  const Index groups = ceil_div(op.a.cols, kGroup);
  const Index rows = std::min(kRowsInATile, op.out.rows - row);
  HWY_ALIGN TileTotals totals;
  const auto multiply = rows > 4   ? multiply_groups<Dots, kRowsInATile>
                        : rows > 2 ? multiply_groups<Dots, 4>
                                   : multiply_groups<Dots, 2>;
  multiply(totals, left + row / kRowsInATile * groups, right + panel * groups, groups,
           op.out.row(row) + panel * kPanel, op.out.row_stride, weights);
  store_tile(op, row, panel * kPanel, totals);
}

// A few panels of `b` stay in L2, while all tiles of rows pass them. `next` is fetched meanwhile.
template <class Dots>
void multiply_block(const WeightBlock& block, const RoundedRows* left, const RoundedPanel* right,
                    const Tensor& next) {
  constexpr Index kRowsAtATime = 2 * kRowsInATile;
  const Matmul& op = block.op;
  const Index panels = ceil_div(op.b.cols, kPanel);
  const Index tiles = ceil_div(block.stripe.count, kRowsInATile) * panels;
  Lookahead weights(next, tiles * ceil_div(op.a.cols, kGroup) + 1);
  block.for_each_chunk(kRowsAtATime, [&](Index first, Index rows) HWY_ATTR {
    for (Index row = first; row < first + rows; row += kRowsInATile) {
      for (Index panel = 0; panel < panels; ++panel)
        multiply_rounded<Dots>(op, row, panel, left, right, weights);
    }
  });
}

// Weights that were rounded beforehand lie as [the parts of K, panels, that part's groups].
class PackedPanels {
 public:
  explicit PackedPanels(const Tensor& b)
      : start_(b.data<RoundedPanel>()), panels_(ceil_div(b.cols, kPanel)) {}

  // `part` is a part of K.
  RoundedPanel* at(const Share& part, Index column) const {
    return start_ + part.begin / kGroup * panels_ + column / kPanel * ceil_div(part.count, kGroup);
  }
  // The memory of some columns, to be fetched.
  Tensor memory_of(const Share& part, Index column, Index columns) const {
    if (columns == 0) return {};
    const Index count = ceil_div(columns, kPanel) * ceil_div(part.count, kGroup);
    return view(reinterpret_cast<float*>(at(part, column)), 1,
                count * Index{sizeof(RoundedPanel) / sizeof(float)});
  }

 private:
  RoundedPanel* start_;
  Index panels_;
};

Partition parts_of_k(Index k_dim) { return {k_dim, kGroup, kMostGroups * kGroup}; }

void round_tiles(RoundedRows* rounded, const Tensor& a, Index begin, Index end) {
  const Index groups = ceil_div(a.cols, kGroup);
  for (Index row = begin * kRowsInATile; row < end * kRowsInATile; ++row) {
    const float* x = a.row(std::min(row, a.rows - 1));
    // Rows of a part of K lie apart, which the hardware does not foresee.
    const float* next = a.row(std::min(row + 2, a.rows - 1));
    for (Index i = 0; i < a.cols; i += kFloatsInALine) __builtin_prefetch(next + i);
    RoundedRows* tile = rounded + row / kRowsInATile * groups;
    for (Index group = 0; group < a.cols / kGroup; group += kLanes)
      round_groups(tile + group, row % kRowsInATile, x + group * kGroup,
                   std::min(kLanes, a.cols / kGroup - group));
    if (a.cols % kGroup == 0) continue;
    float rest[kGroup] = {};
    std::copy(x + (groups - 1) * kGroup, x + a.cols, rest);
    round_groups(tile + groups - 1, row % kRowsInATile, rest, 1);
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
  const PackedPanels packed(op.b);
  const Partition parts = parts_of_k(op.a.cols);
  for (Index i = 0; i < parts.parts; ++i) {
    const Share k = parts.part(i);
    const Matmul part = part_of_k(op, k);
    const RoundedRows* left = rounded_rows(part.a, threads);
    share_weight_blocks(part, kBlockColumns, threads, [&](const WeightBlock& block) {
      if (op.b_is_packed)
        return multiply_block<Dots>(
            block, left, packed.at(k, block.column),
            packed.memory_of(k, block.next_column, block.next ? block.next.cols : 0));
      auto* right = reinterpret_cast<RoundedPanel*>(thread_scratch<RoundedPanel, std::byte>(
          kMostGroups * kPanelsAtATime * sizeof(RoundedPanel)));
      round_columns<Dots>(right, ceil_div(k.count, kGroup), block.op.b);
      multiply_block<Dots>(block, left, right, block.next);
    });
  }
}

template <class Dots>
void pack_with(const Tensor& packed, const Tensor& piece, Index first_row, Index first_column) {
  const Partition parts = parts_of_k(packed.rows);
  for (Index i = 0; i < parts.parts; ++i) {
    const Share k = parts.part(i);
    const Index begin = std::max(k.begin, first_row);
    const Index end = std::min(k.begin + k.count, first_row + piece.rows);
    if (begin < end)
      round_columns<Dots>(PackedPanels(packed).at(k, first_column) + (begin - k.begin) / kGroup,
                          ceil_div(k.count, kGroup),
                          piece.slice_rows(begin - first_row, end - begin));
  }
}

}  // namespace

void multiply_integers(const Matmul& op, Index threads) {
  if (has_byte_dots(kLanes)) return multiply_with<NewerDots>(op, threads);
  multiply_with<UsualDots>(op, threads);
}

Index packed_size(Index rows, Index cols) {
  return ceil_div(cols, kPanel) * ceil_div(rows, kGroup) * Index{sizeof(RoundedPanel)};
}

void pack_piece(const Tensor& packed, const Tensor& piece, Index first_row, Index first_column) {
  if (has_byte_dots(kLanes)) return pack_with<NewerDots>(packed, piece, first_row, first_column);
  pack_with<UsualDots>(packed, piece, first_row, first_column);
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace loramuon::cpu {

HWY_EXPORT(multiply_integers);
HWY_EXPORT(packed_size);
HWY_EXPORT(pack_piece);

void integer_matmul(const Matmul& op, Index threads) {
  HWY_DYNAMIC_DISPATCH(multiply_integers)(op, threads);
}

Index packed_int8_bytes(Index rows, Index cols) {
  return HWY_DYNAMIC_DISPATCH(packed_size)(rows, cols);
}

void pack_int8(const Tensor& packed, const Tensor& piece, Index first_row, Index first_column) {
  HWY_DYNAMIC_DISPATCH(pack_piece)(packed, piece, first_row, first_column);
}

}  // namespace loramuon::cpu
#endif
