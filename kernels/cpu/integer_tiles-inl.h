// The register tiles of a GEMM in 8-bit integers. Guarded as simd-inl.h is.
#if defined(LORAMUON_INTEGER_TILES_INL) == defined(HWY_TARGET_TOGGLE)
#ifdef LORAMUON_INTEGER_TILES_INL
#undef LORAMUON_INTEGER_TILES_INL
#else
#define LORAMUON_INTEGER_TILES_INL
#endif

#include "kernels/cpu/rounding-inl.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {

using TileTotals = float[kRowsInATile][kPanel];

// The first kRows rows of a tile. Between groups it fetches a row of `out` and a few of the next
// weights, since a burst of fetches would hold it up.
template <class Dots, int kRows, class Ahead>
HWY_NOINLINE void multiply_groups(TileTotals& totals, const RoundedRows* left,
                                  const RoundedPanel* right, Index groups, const float* out,
                                  Index out_stride, Ahead& weights) {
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
      for (int i = 0; i < kRows; ++i)
        Dots::add(sums[i], hn::Set(Words(), left->words[i][w]), columns);
    }
    Vector scales[kTileVectors];
    for (int v = 0; v < kTileVectors; ++v) scales[v] = hn::Load(d, right->scales + v * kLanes);
#pragma GCC unroll 6
    for (int i = 0; i < kRows; ++i) {
      const WordVector multiple = hn::Set(Words(), left->multiples[i]);
#pragma GCC unroll 4
      for (int v = 0; v < kTileVectors; ++v) {
        float* total = totals[i] + v * kLanes;
        hn::Store(hn::MulAdd(Dots::times(sums[i][v], multiple), scales[v], hn::Load(d, total)), d,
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

// One tile of `op.out`. `left` holds the groups of those rows of `op.a`.
template <class Dots, class Ahead>
HWY_INLINE void multiply_rounded(const Matmul& op, Index row, Index panel, const RoundedRows* left,
                                 const RoundedPanel* right, Ahead& weights) {
  const Index groups = ceil_div(op.a.cols, kGroup);
  const Index rows = std::min(kRowsInATile, op.out.rows - row);
  HWY_ALIGN TileTotals totals;
  const auto multiply = rows > 4   ? multiply_groups<Dots, kRowsInATile, Ahead>
                        : rows > 2 ? multiply_groups<Dots, 4, Ahead>
                                   : multiply_groups<Dots, 2, Ahead>;
  multiply(totals, left, right + panel * groups, groups, op.out.row(row) + panel * kPanel,
           op.out.row_stride, weights);
  store_tile(op, row, panel * kPanel, totals, *left);
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
