// Products with a model's weights by the scheme of scheme.h: 15 register tiles do the work of 18.
//
// Its entries are neighbours: thirds of a band of 18 rows, runs of 4 along K, and two
// panels. It adds rows together, so each is first scaled by a power of two, lest a large one drown
// the others.
#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/scheme_matmul.cpp"
#include <hwy/foreach_target.h>

#include <bit>
#include <cmath>

#include "kernels/cpu/scheme.h"
#include "kernels/cpu/tiles-inl.h"
#include "kernels/cpu/weight_blocks.h"
#include "numbers/blocks.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {
namespace {

using scheme::kProducts;
using Run = hn::CappedTag<float, 4>;
constexpr Index kRun = hn::MaxLanes(Run()), kStep = scheme::kDepth * kRun;  // along K
constexpr Index kTileRows = 6, kBandRows = scheme::kRows * kTileRows;
constexpr Index kWidth = scheme::kCols * kPanel;
constexpr Index kDepthUnit = scheme::kDepth * kRunLength;  // whole steps, and runs of a block type
constexpr Index kScaleFloats = round_up(kBandRows, kFloatsInALine);

// The floats of the operands of one product: [steps][6][kRun] and [steps][kRun][kPanel]. An extra
// line keeps the 15 right ones from competing for a place in L1.
struct Operands {
  explicit Operands(Index k_dim) : steps(ceil_div(k_dim, kStep)) {}
  Index left() const { return steps * kTileRows * kRun; }
  Index right() const { return steps * kRun * kPanel + kFloatsInALine; }
  Index band() const { return kScaleFloats + kProducts * left(); }  // its rows' scales come first

  Index steps;
};

// The sum of term(i), each with sign(i). The signs are constants, so no branch is left.
template <Index kCount, class D, class Sign, class Term>
HWY_INLINE hn::Vec<D> signed_sum(D d, const Sign& sign, const Term& term) {
  auto sum = hn::Set(d, -0.0F);
#pragma GCC unroll 16
  for (Index i = 0; i < kCount; ++i) {
    if (sign(i) == '+') sum = hn::Add(sum, term(i));
  }
#pragma GCC unroll 16
  for (Index i = 0; i < kCount; ++i) {
    if (sign(i) == '-') sum = hn::Sub(sum, term(i));
  }
  return sum;
}

// One vector of each of a side's operands, which lie `stride` apart.
template <auto kSide, Index kEntries, class D>
HWY_INLINE void store_sums(D d, float* out, Index stride, const hn::Vec<D> (&entries)[kEntries]) {
#pragma GCC unroll 16
  for (Index p = 0; p < kProducts; ++p) {
    const auto sign = [&](Index i) { return (scheme::kTable[p].*kSide)[i]; };
    hn::Store(signed_sum<kEntries>(d, sign, [&](Index i) HWY_ATTR { return entries[i]; }), d,
              out + p * stride);
  }
}

// The power of two at or below the largest size in the row, or 0.
HWY_INLINE float scale_of(const float* x, Index count) {
  const Full d;
  Vector even = hn::Zero(d);
  Vector odd = even;
  Index i = 0;
  for (; i + 2 * kLanes <= count; i += 2 * kLanes) {
    even = hn::Max(even, hn::Abs(hn::LoadU(d, x + i)));
    odd = hn::Max(odd, hn::Abs(hn::LoadU(d, x + i + kLanes)));
  }
  float largest = hn::GetLane(hn::MaxOfLanes(d, hn::Max(even, odd)));
  for (; i < count; ++i) largest = std::max(largest, std::abs(x[i]));
  return std::bit_cast<float>(std::bit_cast<std::uint32_t>(largest) & 0x7f800000U);
}

struct ScaledRow {
  const float* values;
  float factor;
};
using Band = ScaledRow[scheme::kRows][kTileRows];

HWY_INLINE void sum_step(float* out, Index stride, const Band& rows, Index k) {
  const Run d;
#pragma GCC unroll 1
  for (Index i = 0; i < kTileRows; ++i) {
    hn::Vec<Run> entries[scheme::kRows * scheme::kDepth];
#pragma GCC unroll 16
    for (Index e = 0; e < scheme::kRows * scheme::kDepth; ++e) {
      const auto [values, factor] = rows[e / scheme::kDepth][i];
      entries[e] =
          hn::Mul(hn::Set(d, factor), hn::LoadU(d, values + k + e % scheme::kDepth * kRun));
    }
    store_sums<&scheme::Product::left>(d, out + i * kRun, stride, entries);
  }
}

HWY_NOINLINE void sum_band(float* band, const Tensor& a) {
  const Index k_dim = a.cols;
  const Index whole = k_dim / kStep * kStep;
  const Index stride = Operands(k_dim).left();
  Band rows;
  Band padded;
  float rests[kBandRows][kStep] = {};
  for (Index index = 0; index < kBandRows; ++index) {
    const Index third = index / kTileRows;
    const Index i = index % kTileRows;
    const float* x = a.row(std::min(third * ceil_div(a.rows, scheme::kRows) + i, a.rows - 1));
    band[index] = scale_of(x, k_dim);
    rows[third][i] = {x, band[index] > 0 ? 1 / band[index] : 0};
    padded[third][i] = {rests[index], rows[third][i].factor};
    std::copy(x + whole, x + k_dim, rests[index]);
  }
  float* out = band + kScaleFloats;
  for (Index k = 0; k < whole; k += kStep, out += kTileRows * kRun) sum_step(out, stride, rows, k);
  if (whole < k_dim) sum_step(out, stride, padded, 0);
}

HWY_NOINLINE void sum_panels(float* out, const Tensor& b) {
  const Full d;
  const Index stride = Operands(b.rows).right();
  HWY_ALIGN float panels[scheme::kCols][kDepthUnit * kPanel];
  for (Index k = 0; k < b.rows; k += kDepthUnit) {
    const Index k_dim = std::min(kDepthUnit, b.rows - k);
    for (Index n = 0; n < scheme::kCols; ++n) {
      pack_panel(panels[n], kPanel, b.slice_rows(k, k_dim).slice_cols(n * kPanel, kPanel));
      std::fill(panels[n] + k_dim * kPanel, std::end(panels[n]), 0.0F);
    }
    for (Index step = 0; step < k_dim; step += kStep) {
#pragma GCC unroll 1
      for (Index j = step * kPanel; j < (step + kRun) * kPanel; j += kLanes, out += kLanes) {
        Vector entries[scheme::kDepth * scheme::kCols];
#pragma GCC unroll 16
        for (Index e = 0; e < scheme::kDepth * scheme::kCols; ++e)
          entries[e] =
              hn::Load(d, panels[e % scheme::kCols] + e / scheme::kCols * kRun * kPanel + j);
        store_sums<&scheme::Product::right>(d, out, stride, entries);
      }
    }
  }
}

using Tile = float[kTileRows][kPanel];

template <int kRows>
HWY_NOINLINE void multiply_operands(Tile& tile, const float* a, const float* b, Index steps) {
  constexpr Index kFloatsAhead = 1024;  // the bands come from L3
  const Full d;
  Vector sums[kRows][kTileVectors];
  for (auto& line : sums) {
    for (Vector& sum : line) sum = hn::Zero(d);
  }
  for (const float* end = a + steps * kTileRows * kRun; a < end; a += kTileRows * kRun) {
    for (Index i = 0; i < kTileRows * kRun; i += kFloatsInALine)
      __builtin_prefetch(a + kFloatsAhead + i);
#pragma GCC unroll 4
    for (Index k = 0; k < kRun; ++k, b += kPanel) {
      Vector right[kTileVectors];
      for (int v = 0; v < kTileVectors; ++v) right[v] = hn::Load(d, b + v * kLanes);
#pragma GCC unroll 6
      for (int i = 0; i < kRows; ++i) {
        const Vector left = hn::Set(d, a[i * kRun + k]);
        for (int v = 0; v < kTileVectors; ++v) sums[i][v] = hn::MulAdd(left, right[v], sums[i][v]);
      }
    }
  }
#pragma GCC unroll 6
  for (int i = 0; i < kRows; ++i) {
    for (int v = 0; v < kTileVectors; ++v) hn::Store(sums[i][v], d, tile[i] + v * kLanes);
  }
}

template <bool kAdds>
HWY_NOINLINE void store_band(Tensor out, float alpha, float beta, const float* scales,
                             const Tile (&tiles)[kProducts]) {
  const Full d;
  const Index height = ceil_div(out.rows, scheme::kRows);
  for (Index i = 0; i < height; ++i) {
#pragma GCC unroll 1
    for (Index j = 0; j < kPanel; j += kLanes) {
#pragma GCC unroll 8
      for (Index e = 0; e < scheme::kRows * scheme::kCols; ++e) {
        const Index third = e / scheme::kCols;
        if (third * height + i >= out.rows) break;
        float* target = out.row(third * height + i) + e % scheme::kCols * kPanel + j;
        const auto sign = [&](Index p) { return scheme::kTable[p].out[e]; };
        const auto term = [&](Index p) HWY_ATTR { return hn::Load(d, tiles[p][i] + j); };
        const Vector sum = hn::Mul(hn::Set(d, alpha * scales[third * kTileRows + i]),
                                   signed_sum<kProducts>(d, sign, term));
        hn::StoreU(kAdds ? hn::MulAdd(hn::Set(d, beta), hn::LoadU(d, target), sum) : sum, d,
                   target);
      }
    }
  }
}

void multiply_bands(const WeightBlock& block, const float* bands) {
  const Matmul& op = block.op;
  const Operands sizes(op.a.cols);
  float* right = thread_scratch<struct SummedPanels>(kProducts * sizes.right());
  sum_panels(right, op.b);
  Lookahead weights(block.next, ceil_div(op.out.rows, kBandRows) * kProducts + 1);
  block.for_each_chunk(kBandRows, [&](Index row, Index rows) HWY_ATTR {
    const float* band = bands + row / kBandRows * sizes.band();
    const Tensor out = op.out.slice_rows(row, rows);
    auto* kernel = multiply_operands<kTileRows>;
    if (rows <= 4 * scheme::kRows) kernel = multiply_operands<4>;
    if (rows <= 2 * scheme::kRows) kernel = multiply_operands<2>;
    HWY_ALIGN Tile tiles[kProducts];
    for (Index p = 0; p < kProducts; ++p) {
      weights.fetch_some();
      for (Index i = p; i < rows; i += kProducts) {
        for (Index j = 0; j < kWidth; j += kFloatsInALine) __builtin_prefetch(out.row(i) + j, 1);
      }
      kernel(tiles[p], band + kScaleFloats + p * sizes.left(), right + p * sizes.right(),
             sizes.steps);
    }
    (op.beta != 0 ? store_band<true> : store_band<false>)(out, op.alpha, op.beta, band, tiles);
  });
}

void multiply_part(const Matmul& op, Index threads) {
  const Index count = ceil_div(op.a.rows, kBandRows);
  const Index size = Operands(op.a.cols).band();
  float* bands = thread_scratch<struct Bands>(count * size);
  parallel_for(count, kBandRows * op.a.cols, threads, [&](Index begin, Index end) {
    for (Index band = begin; band < end; ++band) {
      const Index row = band * kBandRows;
      sum_band(bands + band * size, op.a.slice_rows(row, std::min(kBandRows, op.a.rows - row)));
    }
  });
  share_weight_blocks(op, kWidth, threads, [&](const WeightBlock& block) {
    block.op.out.cols == kWidth ? multiply_bands(block, bands) : multiply_packed(block);
  });
}

}  // namespace

void multiply_by_scheme(const Matmul& op, Index threads) {
  constexpr Index kDeepest = 576;  // the right operands then take a third of a 512 KB L2
  split_k(op, kDepthUnit, kDeepest, [&](const Matmul& part) { multiply_part(part, threads); });
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace loramuon::cpu {

HWY_EXPORT(multiply_by_scheme);

void scheme_matmul(const Matmul& op, Index threads) {
  HWY_DYNAMIC_DISPATCH(multiply_by_scheme)(op, threads);
}

}  // namespace loramuon::cpu
#endif
