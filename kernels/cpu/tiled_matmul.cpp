// GEMMs in register tiles, which pack only what they must. oneDNN packs both operands and
// allocates on each call, which an adapter's rank or a tile of attention cannot repay.
#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/tiled_matmul.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/bf16_pairs-inl.h"
#include "kernels/cpu/cpu_device.h"
#include "kernels/cpu/partition.h"
#include "kernels/cpu/tiles-inl.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {
namespace {

constexpr Index kBlockK = 256;
constexpr Index kRowsToLookAhead = 96;  // a strip this tall has time to fetch the next panel

void round_row(float* out, const float* x, Index count) {
  for_each_vector(count, [&](auto d, Index i) HWY_ATTR {
    hn::StoreU(round_to_bf16(d, hn::LoadU(d, x + i)), d, out + i);
  });
}

// Rows that lie far apart compete for the same few places in the caches.
bool suits_packing(const Matmul& op) {
  return op.a.col_stride == 1 && op.a.row_stride > 2 * kBlockK && op.out.cols >= 4 * kPanel;
}

// A block of `a` with its lines close together, and on request rounded to bf16.
Tensor packed_copy(const Tensor& a, bool rounds) {
  if (a.column_major() && a.row_stride == 1) return packed_copy(a.t(), rounds).t();
  constexpr Index kRoom = (kRowBlock + 2 * kFloatsInALine) * (kBlockK + 2 * kFloatsInALine);
  const Index stride = round_up(a.cols, kFloatsInALine) + kFloatsInALine;
  const Tensor copy = view(thread_scratch<struct PackedBlock>(kRoom), a.rows, stride);
  for (Index i = 0; i < a.rows; ++i) {
    if (rounds) {
      round_row(copy.row(i), a.row(i), a.cols);
    } else {
      std::copy_n(a.row(i), a.cols, copy.row(i));
    }
  }
  return copy.slice_cols(0, a.cols);
}

template <class Dots>
void multiply_block(const Matmul& op) {
  HWY_ALIGN float panel[kBlockK * kPanel];
  const bool rounds = op.precision == Precision::bf16;
  const Tensor a = rounds || suits_packing(op) ? packed_copy(op.a, rounds) : op.a;
  // Packing pays only when many rows reuse a panel whose own rows would evict each other.
  constexpr Index kFloatsInHalfOfL1 = 4096, kMostRowsInPlace = 32;
  const bool is_compact = a.cols * op.b.row_stride <= kFloatsInHalfOfL1;
  const bool in_place = !rounds && op.b.dtype == DType::f32 && op.b.col_stride == 1 &&
                        (a.rows <= kMostRowsInPlace || is_compact);
  const bool looks_ahead = !in_place && a.rows >= kRowsToLookAhead;
  Strip strip{nullptr,      a.data(), nullptr, op.out.row_stride, a.row_stride,
              a.col_stride, 0,        a.cols,  op.alpha,          op.beta};
  if (in_place && !is_compact && op.out.cols > kShortSide) strip.b_ahead = kPanel;
  for (Index column = 0, width = kPanel; column < op.out.cols; column += width) {
    const Index left = op.out.cols - column;
    while (width > std::max(left, kLanes)) width /= 2;
    strip.out = op.out.data() + column;
    if (in_place && left >= width) {
      strip.b = op.b.data() + column;
      strip.b_stride = op.b.row_stride;
    } else {
      const Tensor b = op.b.slice_cols(column, std::min(left, width));
      pack_panel(panel, width, b);
      if (rounds && b.dtype != DType::bf16) round_row(panel, panel, b.rows * width);
      strip.b = panel;
      strip.b_stride = width;
    }
    const Index next = std::min(left - width, width);
    const Lookahead ahead =
        looks_ahead && next > 0
            ? Lookahead(op.b.slice_cols(column + width, next), a.rows / tile_rows(width / kLanes))
            : Lookahead();
    left >= width ? multiply_strip<Dots>(strip, a.rows, width, ahead)
                  : multiply_edge<Dots>(strip, a.rows, left);
  }
}

bool is_shallow(const Matmul& op) {
  return op.a.cols <= kShortSide && std::min(op.out.rows, op.out.cols) > kShortSide &&
         op.out.cols % kPanel == 0 && op.precision != Precision::bf16;
}

template <class Dots, int kRows>
HWY_NOINLINE void multiply_across(Strip strip, Index row, Index panels) {
  for (Index i = 0; i < panels; ++i, strip.out += kPanel, strip.b += strip.k_dim * kPanel)
    multiply_tile<Dots, kRows, kTileVectors>(strip, row);
}

// With so small a K, `out` sets the pace. The tiles walk along its rows, and fetch the next.
template <class Dots>
void multiply_shallow(const Matmul& op) {
  constexpr Index kFloats = 6144, kRows = tile_rows(kTileVectors);
  HWY_ALIGN float panels[kFloats];
  const Index k_dim = op.a.cols;
  const Index width = kFloats / k_dim / kPanel * kPanel;
  Strip strip{nullptr,         op.a.data(), panels, op.out.row_stride, op.a.row_stride,
              op.a.col_stride, kPanel,      k_dim,  op.alpha,          op.beta};
  strip.out_ahead = kRows * op.out.row_stride;
  for (Index column = 0; column < op.out.cols; column += width) {
    const Index count = std::min(width, op.out.cols - column) / kPanel;
    for (Index i = 0; i < count; ++i)
      pack_panel(panels + i * k_dim * kPanel, kPanel, op.b.slice_cols(column + i * kPanel, kPanel));
    strip.out = op.out.data() + column;
    Index row = 0;
    for (; row + kRows <= op.out.rows; row += kRows)
      multiply_across<Dots, kRows>(strip, row, count);
    for (; row + 2 <= op.out.rows; row += 2) multiply_across<Dots, 2>(strip, row, count);
    if (row < op.out.rows) multiply_across<Dots, 1>(strip, row, count);
  }
}

template <class Dots>
void multiply_with(const Matmul& op) {
  if (is_shallow(op)) return multiply_shallow<Dots>(op);
  for (Index k = 0; k < op.a.cols; k += kBlockK) {
    const Matmul part = part_of_k(op, {k, std::min(kBlockK, op.a.cols - k)});
    for (Index row = 0; row < op.out.rows; row += kRowBlock) {
      const Index rows = std::min(kRowBlock, op.out.rows - row);
      multiply_block<Dots>({op.out.slice_rows(row, rows), part.a.slice_rows(row, rows), part.b,
                            op.alpha, part.beta, op.precision});
    }
  }
}

#if HWY_ARCH_X86 && HWY_TARGET <= HWY_AVX3
constexpr Index kRanksAtATime = 16;

// An adapter's gradient: a few rows, from a wide `b` that has a row for each token.
bool suits_streaming_pairs(const Matmul& op) {
  return op.a.column_major() && op.b.col_stride == 1 && op.out.rows <= kShortSide &&
         op.out.rows % kRanksAtATime == 0 && op.out.cols > kShortSide && op.out.cols % kLanes == 0;
}

// Each value of `b` is used too seldom to repay a copy, so its pairs are made in registers. The
// products then hide the wait for the next rows.
HWY_NOINLINE void multiply_streaming_pairs(const Matmul& shared) {
  constexpr Index kDepth = 32;
  const Full d;
  const Matmul op = shared;  // a copy that the stores cannot alias
  const Tensor a = as_pairs<struct ShortPairs>(op.a);
  const Index stride = op.b.row_stride;
  for (Index first = 0; first < op.b.rows; first += kDepth) {
    const Index end = std::min(first + kDepth, op.b.rows);
    const float beta = first == 0 ? op.beta : 1;
    const Index ahead = end < op.b.rows ? kDepth * stride : op.b.cols - first * stride;
    for (Index column = 0; column < op.out.cols; column += kLanes) {
      for (Index row = 0; row < op.out.rows; row += kRanksAtATime) {
        Vector sums[kRanksAtATime];
#pragma GCC unroll 16
        for (Vector& sum : sums) sum = hn::Zero(d);
        const float* left = &a.at(0, row, first / 2);
        const float* b = op.b.row(first) + column;
        for (Index k = first; k < end; k += 2, b += 2 * stride, left += a.col_stride) {
          for (const Index line : {0, 1}) __builtin_prefetch(b + ahead + line * stride, 0, 2);
          const Vector pairs =
              interleaved(hn::LoadU(d, b), k + 1 < end ? hn::LoadU(d, b + stride) : hn::Zero(d));
#pragma GCC unroll 16
          for (Index i = 0; i < kRanksAtATime; ++i)
            sums[i] = PairDots::add(sums[i], hn::Set(d, left[i]), pairs);
        }
#pragma GCC unroll 16
        for (Index i = 0; i < kRanksAtATime; ++i) {
          float* out = op.out.row(row + i) + column;
          const Vector result = hn::Mul(sums[i], hn::Set(d, op.alpha));
          hn::StoreU(beta != 0 ? hn::MulAdd(hn::Set(d, beta), hn::LoadU(d, out), result) : result,
                     d, out);
        }
      }
    }
  }
}
#endif

// In blocks whose pairs stay in cache until they are used. Returns whether it applies.
bool multiply_if_pairs([[maybe_unused]] const Matmul& op) {
#if HWY_ARCH_X86 && HWY_TARGET <= HWY_AVX3
  if (op.precision != Precision::bf16 || op.b.dtype != DType::f32 || !cpu_has_fast_bf16_tiles())
    return false;
  if (suits_streaming_pairs(op)) {
    multiply_streaming_pairs(op);
    return true;
  }
  constexpr Index kRows = 96, kColumns = 384;
  for (Index k = 0; k < op.a.cols; k += 2 * kBlockK) {
    const Matmul part = part_of_k(op, {k, std::min(2 * kBlockK, op.a.cols - k)});
    for (Index column = 0; column < op.out.cols; column += kColumns) {
      const Index cols = std::min(kColumns, op.out.cols - column);
      const Tensor b = as_pairs<struct RightPairs>(part.b.slice_cols(column, cols).t()).t();
      for (Index row = 0; row < op.out.rows; row += kRows) {
        const Index rows = std::min(kRows, op.out.rows - row);
        multiply_with<PairDots>({op.out.slice_rows(row, rows).slice_cols(column, cols),
                                 as_pairs<struct LeftPairs>(part.a.slice_rows(row, rows)), b,
                                 op.alpha, part.beta});
      }
    }
  }
  return true;
#else
  return false;
#endif
}

}  // namespace

void multiply(const Matmul& op) {
  if (!multiply_if_pairs(op)) multiply_with<FloatDots>(op);
}

bool has_wide_tiles() { return kTileVectors > 2; }

void narrow_row(BFloat16* out, const float* x, Index count) {
  for_each_vector(count, [&](auto d, Index i) HWY_ATTR {
    const hn::Rebind<std::uint16_t, decltype(d)> halves;
    const auto bits =
        hn::BitCast(hn::RebindToUnsigned<decltype(d)>(), round_to_bf16(d, hn::LoadU(d, x + i)));
    hn::StoreU(hn::TruncateTo(halves, hn::ShiftRight<16>(bits)), halves, &out[i].bits);
  });
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace loramuon::cpu {

HWY_EXPORT(multiply);
HWY_EXPORT(has_wide_tiles);
HWY_EXPORT(narrow_row);

void tiled_matmul(const Matmul& op) {
  if (!try_expanding_dots(op) && !try_thin_matmul(op)) HWY_DYNAMIC_DISPATCH(multiply)(op);
}
bool tiles_are_wide() { return HWY_DYNAMIC_DISPATCH(has_wide_tiles)(); }
void narrow(BFloat16* out, const float* x, Index count) {
  HWY_DYNAMIC_DISPATCH(narrow_row)(out, x, count);
}

}  // namespace loramuon::cpu
#endif
