// GEMMs in 8-bit integers. Both sides are rounded in groups of 64 along K, each group
// with a scale of its own, since a few channels of the activations dwarf the rest.
//
// Word w of a group holds its values w, 16 + w, 32 + w and 48 + w. A scale keeps each value within
// a limit, and the norm of each half of the group too. By Cauchy-Schwarz the product of two halves
// then fits 16 bits: (250 + 3) (126 + 3) < 2^15, where rounding adds the 3.
#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/integer_matmul.cpp"
#include <hwy/foreach_target.h>

#include <bit>

#include "kernels/cpu/byte_dots-inl.h"
#include "kernels/cpu/cpu_device.h"
#include "kernels/cpu/partition.h"
#include "kernels/cpu/tiles-inl.h"
#include "kernels/cpu/weight_blocks.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {
namespace {

constexpr Index kGroup = 64, kGroupWords = kGroup / 4, kMostGroups = 12, kRowsInATile = 6;

// The rows of a register tile, in one part of K. As in llama.cpp's K-quants, a group's scale is a
// whole multiple of its row's, so that AVX2 applies it while it widens the sums.
struct alignas(kCacheLine) RoundedRows {
  std::int32_t words[kMostGroups][kRowsInATile][kGroupWords];
  std::int32_t multiples[kMostGroups][kRowsInATile];  // as Dots::multiple gives them
  float scales[kRowsInATile];
};

struct Limits {
  float value, norm;
};
// The right side keeps to 7 bits, so that AVX2's pairs of products cannot saturate.
constexpr Limits kLeftLimits{127, 250}, kRightLimits{63, 126};
constexpr Index kPanelsAtATime = kBlockColumns / kPanel;

// One group of a panel of the right side.
struct alignas(kCacheLine) RoundedPanel {
  std::int32_t words[kGroupWords][kPanel], starts[kPanel];
  float scales[kPanel];
};

// The smallest scale that keeps groups within the limits, given their halves' sums of squares.
HWY_INLINE Vector least_scale(Vector largest, Vector lower, Vector upper, Limits limits) {
  const Full d;
  return hn::Max(hn::Mul(largest, hn::Set(d, 1 / limits.value)),
                 hn::Mul(hn::Sqrt(hn::Max(lower, upper)), hn::Set(d, 1 / limits.norm)));
}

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
  // Adding 1.5 * 2^23 rounds a value to an integer in the low bits.
  static constexpr float kShifter = 12582912;
  static constexpr std::uint32_t kShifterBits = std::bit_cast<std::uint32_t>(kShifter);

  HWY_INLINE Quarters(const float* x, Index stride, Vector factor) {
    const Full d;
    for (int i = 0; i < 4; ++i)
      shifted[i] = hn::BitCast(
          Words(), hn::MulAdd(hn::LoadU(d, x + i * stride), factor, hn::Set(d, kShifter + 128)));
  }
  HWY_INLINE WordVector level(int i) const { return hn::Sub(shifted[i], word(kShifterBits + 128)); }
  // Each byte is a level plus `bias`, which is 0 or 128.
  HWY_INLINE WordVector words(std::uint32_t bias) const {
    const WordVector sum = hn::Add(
        hn::Add(hn::Sub(shifted[0], word(kShifterBits * 0x101)), hn::ShiftLeft<8>(shifted[1])),
        hn::Add(hn::ShiftLeft<16>(shifted[2]), hn::ShiftLeft<24>(shifted[3])));
    return bias == 128 ? sum : hn::Xor(sum, word(0x80808080));
  }
  static HWY_INLINE WordVector word(std::uint32_t bits) {
    return hn::Set(Words(), static_cast<std::int32_t>(bits));
  }

  WordVector shifted[4];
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

// `a` has a tile's rows, in whole groups. Each pass takes all groups, so that none waits for the
// division before it, and the scales are found a lane each.
template <class Dots>
void round_rows(RoundedRows& rounded, const Tensor& a) {
  // A row's scale over its largest value. A group whose values are all that large then has a
  // multiple of sqrt(32) / 250 / kRowScale, which fits 15 bits.
  constexpr float kRowScale = 7e-7F;
  constexpr Index kRoom = kRowsInATile * kMostGroups + kLanes;
  const Full d;
  const Index groups = a.cols / kGroup;
  const Index count = a.rows * groups;
  const auto for_each_group = [&](const auto& take) HWY_ATTR {
    for (Index row = 0, n = 0; row < a.rows; ++row) {
      for (Index group = 0; group < groups; ++group)
        take(n++, row, group, a.row(row) + group * kGroup);
    }
  };
  const auto larger = [](Vector x, Vector y) HWY_ATTR { return hn::Max(x, y); };
  const auto plus = [](Vector x, Vector y) HWY_ATTR { return hn::Add(x, y); };

  Vector sizes[kRoom], lower[kRoom], upper[kRoom];
  HWY_ALIGN float units[kRoom], factors[kRoom];
  HWY_ALIGN std::int32_t multiples[kRoom];
  for (Index n = count; n < count + kLanes; ++n) {
    sizes[n] = lower[n] = upper[n] = hn::Zero(d);
    units[n] = 1;
  }
  for (Index row = 0; row < a.rows; ++row) {
    Vector of_row = hn::Zero(d);
    for (Index group = 0; group < groups; ++group) {
      const float* x = a.row(row) + group * kGroup;
      Vector size = hn::Abs(hn::LoadU(d, x));
      for (Index i = kLanes; i < kGroup; i += kLanes)
        size = hn::Max(size, hn::Abs(hn::LoadU(d, x + i)));
      of_row = hn::Max(of_row, sizes[row * groups + group] = size);
    }
    of_row = hn::MaxOfLanes(d, of_row);
    rounded.scales[row] = hn::GetLane(of_row) * kRowScale;
    std::fill_n(units + row * groups, groups, hn::GetLane(unit_for(of_row)));
  }
  for (Index row = 0; row < a.rows; ++row) {
    Vector of_row = hn::Zero(d);
    for (Index n = row * groups; n < (row + 1) * groups; ++n) {
      const float* x = a.row(row) + (n - row * groups) * kGroup;
      Vector first = hn::Zero(d), second = first;
      for (Index i = 0; i < kGroup / 2; i += kLanes) {
        first = plus_square(first, x + i, hn::Set(d, units[n]));
        second = plus_square(second, x + kGroup / 2 + i, hn::Set(d, units[n]));
      }
      of_row = hn::Add(of_row, hn::Add(lower[n] = first, upper[n] = second));
    }
    rounded.scales[row] += 0 * sum_of_lanes(of_row);  // so that a NaN goes on
  }
  for (Index n = 0; n < count; n += kLanes) {
    const Vector unit = hn::Load(d, units + n);
    const Vector least =
        least_scale(hn::Mul(fold_lanes(sizes + n, larger), unit), fold_lanes(lower + n, plus),
                    fold_lanes(upper + n, plus), kLeftLimits);
    const WordVector multiple =
        hn::ConvertTo(Words(), hn::MulAdd(least, hn::Set(d, 1 / kRowScale), hn::Set(d, 1)));
    hn::Store(Dots::multiple(multiple), Words(), multiples + n);
    hn::Store(hn::Div(unit, hn::Mul(hn::ConvertTo(d, multiple), hn::Set(d, kRowScale))), d,
              factors + n);
  }
  for_each_group([&](Index n, Index row, Index group, const float* x) HWY_ATTR {
    rounded.multiples[group][row] = multiples[n];
    for (Index w = 0; w < kGroupWords; w += kLanes)
      hn::Store(Quarters(x + w, kGroupWords, hn::Set(d, factors[n])).words(Dots::kBias), Words(),
                &rounded.words[group][row][w]);
  });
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
    const Vector first = hn::Add(squares[0], squares[1]);
    const Vector second = hn::Add(squares[2], squares[3]);
    const Vector factor = hn::Div(unit, least_scale(hn::Set(d, 1), first, second, kRightLimits));
    // The product with zero lets a NaN go on.
    hn::StoreU(hn::MulAdd(hn::Add(first, second), hn::Zero(d), hn::Div(hn::Set(d, 1), factor)), d,
               rounded.scales + column);
    WordVector lower = hn::Zero(Words());
    WordVector upper = lower;
    for (Index w = 0; w < kGroupWords; ++w) {
      const Quarters quarters(x + w * kPanel, kGroupWords * kPanel, factor);
      hn::StoreU(quarters.words(0), Words(), &rounded.words[w][column]);
      lower = hn::Add(lower, hn::Add(quarters.level(0), quarters.level(1)));
      upper = hn::Add(upper, hn::Add(quarters.level(2), quarters.level(3)));
    }
    hn::StoreU(Dots::start(lower, upper), Words(), rounded.starts + column);
  }
}

using TileTotals = float[kRowsInATile][kPanel];

// The first kRows rows of a tile. Between groups it fetches a row of `out` and a few of the next
// weights, since a burst of fetches would hold it up.
template <class Dots, int kRows>
HWY_NOINLINE void multiply_groups(TileTotals& totals, const RoundedRows& left,
                                  const RoundedPanel* right, Index groups, const float* out,
                                  Index out_stride, Lookahead& weights) {
  const Full d;
  // Spelled out, since a memset would wait for the lines that are being fetched.
#pragma GCC unroll 6
  for (int i = 0; i < kRows; ++i) {
    for (int v = 0; v < kTileVectors; ++v) hn::Store(hn::Zero(d), d, totals[i] + v * kLanes);
  }
  for (Index group = 0; group < groups; ++group, ++right) {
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
      for (int i = 0; i < kRows; ++i)
        Dots::add(sums[i], hn::Set(Words(), left.words[group][i][w]), columns);
    }
#pragma GCC unroll 6
    for (int i = 0; i < kRows; ++i) {
#pragma GCC unroll 4
      for (int v = 0; v < kTileVectors; ++v) {
        float* total = totals[i] + v * kLanes;
        const Vector sum = Dots::times(sums[i][v], hn::Set(Words(), left.multiples[group][i]));
        hn::Store(hn::MulAdd(sum, hn::Load(d, right->scales + v * kLanes), hn::Load(d, total)), d,
                  total);
      }
    }
  }
}

// out = alpha scales totals + beta out, for the part of a tile that lies inside the result.
HWY_INLINE void store_tile(const Matmul& op, Index row, Index column, const TileTotals& totals,
                           const RoundedRows& left) {
  const float alpha = op.alpha;
  const float beta = op.beta;
  const Index rows = std::min(kRowsInATile, op.out.rows - row);
  const Index stride = op.out.row_stride;
  const auto store = [&](Index cols) HWY_ATTR {
    float* out = op.out.row(row) + column;
    for (Index i = 0; i < rows; ++i, out += stride) {
      for_each_vector(cols, [&, scale = alpha * left.scales[i]](auto d, Index j) HWY_ATTR {
        const auto result = hn::Mul(hn::Set(d, scale), hn::LoadU(d, totals[i] + j));
        hn::StoreU(beta != 0 ? hn::MulAdd(hn::Set(d, beta), hn::LoadU(d, out + j), result) : result,
                   d, out + j);
      });
    }
  };
  column + kPanel <= op.out.cols ? store(kPanel) : store(op.out.cols - column);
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
HWY_INLINE void multiply_rounded(const Matmul& op, Index row, Index panel, const RoundedRows& left,
                                 const RoundedPanel* right, Lookahead& weights) {
  const Index groups = ceil_div(op.a.cols, kGroup);
  const Index rows = std::min(kRowsInATile, op.out.rows - row);
  HWY_ALIGN TileTotals totals;
  const auto multiply = rows > 4   ? multiply_groups<Dots, kRowsInATile>
                        : rows > 2 ? multiply_groups<Dots, 4>
                                   : multiply_groups<Dots, 2>;
  multiply(totals, left, right + panel * groups, groups, op.out.row(row) + panel * kPanel,
           op.out.row_stride, weights);
  store_tile(op, row, panel * kPanel, totals, left);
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
        multiply_rounded<Dots>(op, row, panel, left[row / kRowsInATile], right, weights);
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

// x, with zeros that fill up its last group.
Tensor in_whole_groups(const Tensor& x) {
  if (x.cols % kGroup == 0) return x;
  const Index cols = round_up(x.cols, kGroup);
  const Tensor padded = view(thread_scratch<struct PaddedRows>(x.rows * cols), x.rows, cols);
  for (Index row = 0; row < x.rows; ++row)
    std::fill(std::copy_n(x.row(row), x.cols, padded.row(row)), padded.row(row + 1), 0.0F);
  return padded;
}

template <class Dots>
const RoundedRows* rounded_rows(const Tensor& a, Index threads) {
  const Index tiles = ceil_div(a.rows, kRowsInATile);
  auto* rounded = thread_scratch<RoundedRows, RoundedRows>(tiles);
  parallel_for(tiles, kRowsInATile * a.cols, threads, [&](Index begin, Index end) {
    for (Index tile = begin; tile < end; ++tile) {
      const Index row = tile * kRowsInATile;
      round_rows<Dots>(rounded[tile],
                       in_whole_groups(a.slice_rows(row, std::min(kRowsInATile, a.rows - row))));
    }
  });
  return rounded;
}

// In decoding, the rows stay in L1 while each thread streams its own run of panels past them.
template <class Dots>
void multiply_few_rows(const Matmul& op, const RoundedRows* left, const PackedPanels& packed,
                       const Share& k, Index threads) {
  const Index steps = ceil_div(op.a.rows, kRowsInATile) * ceil_div(k.count, kGroup);
  parallel_for(ceil_div(op.b.cols, kPanel), k.count * kPanel, threads,
               [&](Index begin, Index end) HWY_ATTR {
                 for (Index panel = begin; panel < end; ++panel) {
                   Lookahead weights(packed.memory_of(k, (panel + 1) * kPanel, kPanel), steps + 1);
                   for (Index row = 0; row < op.a.rows; row += kRowsInATile)
                     multiply_rounded<Dots>(op, row, panel, left[row / kRowsInATile],
                                            packed.at(k, 0), weights);
                 }
               });
}

template <class Dots>
void multiply_with(const Matmul& op, Index threads) {
  const PackedPanels packed(op.b);
  const Partition parts = parts_of_k(op.a.cols);
  for (Index i = 0; i < parts.parts; ++i) {
    const Share k = parts.part(i);
    const Matmul part = part_of_k(op, k);
    const RoundedRows* left = rounded_rows<Dots>(part.a, threads);
    if (op.b_is_packed && op.a.rows <= kShortSide) {
      multiply_few_rows<Dots>(part, left, packed, k, threads);
      continue;
    }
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
