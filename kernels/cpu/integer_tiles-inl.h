// The register tiles of a GEMM in 8-bit integers. Guarded as simd-inl.h is.
#if defined(LORAMUON_INTEGER_TILES_INL) == defined(HWY_TARGET_TOGGLE)
#ifdef LORAMUON_INTEGER_TILES_INL
#undef LORAMUON_INTEGER_TILES_INL
#else
#define LORAMUON_INTEGER_TILES_INL
#endif

#include <span>

#include "kernels/cpu/short_groups-inl.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {

// out = alpha left right + the short products + beta out, for up to kRowsInATile rows.
struct IntegerTile {
  float* out;
  Index out_stride, rows, groups;
  float alpha, beta;
  const RoundedRows* left;
  const RoundedPanel* right;
  std::span<const ShortProduct> short_products;
  Index first_row;
};

// A Lookahead for packed weights. They are one run of memory, so it needs none of the checks that
// would slow a tile down.
class PackedLookahead {
 public:
  // With a count of 0, `first` is fetched again and again. A null one would miss the TLB each time.
  PackedLookahead(const RoundedPanel* first, Index count, Index fetches)
      : next_(reinterpret_cast<const char*>(first)),
        bytes_at_a_time_(ceil_div(count * Index{sizeof(RoundedPanel)}, fetches)) {}

  HWY_INLINE void fetch_some() {
    constexpr Index kLines = 3;
    __builtin_prefetch(next_, 0, 2);
    for (Index i = kCacheLine; HWY_UNLIKELY(i < bytes_at_a_time_); i += kLines * kCacheLine) {
      for (Index line = 0; line < kLines; ++line)
        __builtin_prefetch(next_ + i + line * kCacheLine, 0, 2);
    }
    next_ += bytes_at_a_time_;
  }

 private:
  const char* next_;
  Index bytes_at_a_time_;
};

// The totals of a register tile, as floats.
template <class Dots, int kRows, int kVectors>
struct Totals {
  // Adds a group's products. `left` is a row's words, and `scaled` applies its scale.
  template <Index kWords, class Left, class Scaled>
  HWY_INLINE void add(const PanelOf<kWords>& right, const Left& left, const Scaled& scaled) {
    WordVector sums[kRows][kVectors];
    for_each([&](int i, int v)
                 HWY_ATTR { sums[i][v] = hn::Load(Words(), right.starts + v * kLanes); });
#pragma GCC unroll 16
    for (Index w = 0; w < kWords; ++w) {
      WordVector columns[kVectors];
      for (int v = 0; v < kVectors; ++v)
        columns[v] = hn::Load(Words(), right.words[w] + v * kLanes);
#pragma GCC unroll 6
      for (int i = 0; i < kRows; ++i) Dots::add(sums[i], hn::Set(Words(), left(i)[w]), columns);
    }
    for_each([&](int i, int v) HWY_ATTR {
      values[i][v] = hn::MulAdd(scaled(i, sums[i][v]), hn::Load(Full(), right.scales + v * kLanes),
                                values[i][v]);
    });
  }

  template <class Body>
  static HWY_INLINE void for_each(const Body& body) {
#pragma GCC unroll 6
    for (int i = 0; i < kRows; ++i) {
#pragma GCC unroll 2
      for (int v = 0; v < kVectors; ++v) body(i, v);
    }
  }

  Vector values[kRows][kVectors];
};

// Between groups it fetches a row of `out` and a few of the next weights, since a burst of fetches
// would hold it up.
template <class Dots, int kRows, int kVectors, class Ahead>
HWY_NOINLINE HWY_FLATTEN void multiply_groups(const IntegerTile& tile, Ahead& weights) {
  const Full d;
  Totals<Dots, kRows, kVectors> totals;
  auto& values = totals.values;
  totals.for_each([&](int i, int v) HWY_ATTR { values[i][v] = hn::Zero(d); });
  const RoundedRows* left = tile.left;
  const RoundedPanel* right = tile.right;
  for (Index group = 0; group < tile.groups; ++group, ++left, ++right) {
    // With a branch on the row, GCC makes two copies of this loop, which is slower.
    const float* row = tile.out + std::min<Index>(group, kRows - 1) * tile.out_stride;
    for (Index j = 0; j < kVectors * kLanes; j += kFloatsInALine) __builtin_prefetch(row + j, 1);
    weights.fetch_some();
    totals.add(
        *right, [&](int i) { return left->words[i]; },
        [&](int i, WordVector sums)
            HWY_ATTR { return Dots::times(sums, hn::Set(Words(), left->multiples[i])); });
  }
  totals.for_each([&](int i, int v) HWY_ATTR {
    values[i][v] = hn::Mul(values[i][v], hn::Set(d, tile.alpha * tile.left->scales[i]));
  });
  for (const ShortProduct& product : tile.short_products) {
    const ShortRow* rows = product.left + tile.first_row;
    totals.add(
        product.right, [&](int i) { return rows[i].words; },
        [&](int i, WordVector sums)
            HWY_ATTR { return hn::Mul(Dots::total(sums), hn::Set(d, rows[i].scale)); });
  }
  totals.for_each([&, out = tile.out, stride = tile.out_stride, rows = tile.rows, beta = tile.beta](
                      int i, int v) HWY_ATTR {
    if (i >= rows) return;
    float* target = out + i * stride + v * kLanes;
    hn::StoreU(
        beta != 0 ? hn::MulAdd(hn::Set(d, beta), hn::LoadU(d, target), values[i][v]) : values[i][v],
        d, target);
  });
}

// The last columns, if they end inside a vector, go through a buffer.
template <class Dots, class Ahead>
HWY_NOINLINE void multiply_last_columns(const IntegerTile& tile, Index cols, Ahead& weights) {
  HWY_ALIGN float edge[kRowsInATile][kIntegerPanel] = {};
  for (Index i = 0; i < tile.rows && tile.beta != 0; ++i)
    std::copy_n(tile.out + i * tile.out_stride, cols, edge[i]);
  IntegerTile buffered = tile;
  buffered.out = edge[0];
  buffered.out_stride = kIntegerPanel;
  cols > kLanes ? multiply_groups<Dots, kRowsInATile, kIntegerVectors>(buffered, weights)
                : multiply_groups<Dots, kRowsInATile, 1>(buffered, weights);
  for (Index i = 0; i < tile.rows; ++i) std::copy_n(edge[i], cols, tile.out + i * tile.out_stride);
}

// One tile of `op.out`. `left` holds the groups of those rows of `op.a`.
template <class Dots, class Ahead>
HWY_INLINE void multiply_rounded(const Matmul& op, Index row, Index panel, const RoundedRows* left,
                                 const RoundedPanel* right, Ahead& weights,
                                 std::span<const ShortProduct> short_products = {}) {
  const Index groups = ceil_div(op.a.cols, kGroup);
  const Index rows = std::min(kRowsInATile, op.out.rows - row);
  const Index cols = op.out.cols - panel * kIntegerPanel;
  const IntegerTile tile{op.out.row(row) + panel * kIntegerPanel,
                         op.out.row_stride,
                         rows,
                         groups,
                         op.alpha,
                         op.beta,
                         left,
                         right + panel * groups,
                         short_products,
                         row};
  if (cols == kLanes) return multiply_groups<Dots, kRowsInATile, 1>(tile, weights);
  if (cols < kIntegerPanel) return multiply_last_columns<Dots>(tile, cols, weights);
  if (rows > 4) return multiply_groups<Dots, kRowsInATile, kIntegerVectors>(tile, weights);
  if (rows > 2) return multiply_groups<Dots, 4, kIntegerVectors>(tile, weights);
  multiply_groups<Dots, 2, kIntegerVectors>(tile, weights);
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
