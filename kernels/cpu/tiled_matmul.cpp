// Products that fit the cache, or have a short side: an adapter's rank, a tile of attention.
// oneDNN packs both operands and allocates on each call, which these shapes cannot repay.
#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/tiled_matmul.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/simd-inl.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {
namespace {

constexpr Index kPanel = 2 * kLanes;    // columns of a register tile
constexpr Index kDepthBlock = 256;      // a panel of this depth stays in L1
constexpr Index kRowBlock = 264;        // a block of `a` this tall stays in L2
constexpr Index kRowsToLookAhead = 96;  // a strip this tall has time to fetch the next panel

// out = alpha a b + beta out, for some rows and one run of columns.
struct Strip {
  float* out;
  const float* a;
  const float* b;
  Index out_stride, a_row_stride, a_col_stride, b_stride, depth;
  float alpha, beta;
};

// The cache lines of the next panel of `b`, fetched a few at a time while the tiles use this one.
// Weights come from far down the memory, and packing them would otherwise wait for each line.
class Lookahead {
 public:
  Lookahead() = default;
  Lookahead(const Tensor& panel, Index rows_of_a) {
    const Tensor lines = panel.col_stride == 1 ? panel : panel.t();
    run_ = next_ = lines.data<char>();
    run_bytes_ = lines.cols * size_of(lines.dtype);
    stride_ = lines.row_stride * size_of(lines.dtype);
    runs_ = lines.rows;
    lines_per_tile_ = ceil_div(runs_ * ceil_div(run_bytes_, kCacheLine), rows_of_a / 6 - 1);
  }

  HWY_INLINE void fetch_some() {
    for (Index i = 0; i < lines_per_tile_ && runs_ > 0; ++i) {
      __builtin_prefetch(next_, 0, 2);
      next_ += kCacheLine;
      if (next_ - run_ < run_bytes_) continue;
      next_ = run_ += stride_;
      --runs_;
    }
  }

 private:
  const char* run_ = nullptr;
  const char* next_ = nullptr;
  Index run_bytes_ = 0, stride_ = 0, runs_ = 0, lines_per_tile_ = 0;
};

template <int kRows, int kVectors>
HWY_INLINE void multiply_tile(const Strip& strip, Index row) {
  const Full d;
  Vector sums[kRows][kVectors];
  for (auto& line : sums) {
    for (Vector& sum : line) sum = hn::Zero(d);
  }
  float* out = strip.out + row * strip.out_stride;
  const Index out_stride = strip.out_stride;
  for (int i = 0; i < kRows; ++i) __builtin_prefetch(out + i * out_stride, 1);
  const float* a = strip.a + row * strip.a_row_stride;
  const float* b = strip.b;
#pragma GCC unroll 2
  for (Index k = 0; k < strip.depth; ++k, a += strip.a_col_stride, b += strip.b_stride) {
    Vector right[kVectors];
    for (int v = 0; v < kVectors; ++v) right[v] = hn::LoadU(d, b + v * kLanes);
    for (int i = 0; i < kRows; ++i) {
      const Vector left = hn::Set(d, a[i * strip.a_row_stride]);
      for (int v = 0; v < kVectors; ++v) sums[i][v] = hn::MulAdd(left, right[v], sums[i][v]);
    }
  }
  const Vector alpha = hn::Set(d, strip.alpha);
  const Vector beta = hn::Set(d, strip.beta);
  const bool accumulates = strip.beta != 0;
#pragma GCC unroll 6
  for (int i = 0; i < kRows; ++i) {
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) {
      float* target = out + i * out_stride + v * kLanes;
      Vector result = hn::Mul(alpha, sums[i][v]);
      if (accumulates) result = hn::MulAdd(beta, hn::LoadU(d, target), result);
      hn::StoreU(result, d, target);
    }
  }
}

template <int kVectors>
HWY_NOINLINE void multiply_strip(const Strip& strip, Index rows, Lookahead ahead = {}) {
  Index row = 0;

  // 6 x 2 sums fill AVX2's registers. Eight rows left go as 4 + 4, which hides more latency.
  for (; rows - row >= 6 && rows - row != 8; row += 6) {
    ahead.fetch_some();
    multiply_tile<6, kVectors>(strip, row);
  }
  for (; rows - row >= 4; row += 4) multiply_tile<4, kVectors>(strip, row);
  for (; rows - row >= 2; row += 2) multiply_tile<2, kVectors>(strip, row);
  if (row < rows) multiply_tile<1, kVectors>(strip, row);
}

// Copies a [4, 4] block, transposing it.
template <class T>
HWY_INLINE void transpose_block(float* out, const T* x, Index x_stride) {
#if HWY_TARGET == HWY_SCALAR
  for (Index i = 0; i < 16; ++i) {
    out[i / 4 * kPanel + i % 4] = static_cast<float>(x[i % 4 * x_stride + i / 4]);
  }
#else
  const hn::FixedTag<float, 4> d;
  const auto x0 = load(d, x);
  const auto x1 = load(d, x + x_stride);
  const auto x2 = load(d, x + 2 * x_stride);
  const auto x3 = load(d, x + 3 * x_stride);
  const auto low02 = hn::InterleaveLower(d, x0, x2);
  const auto low13 = hn::InterleaveLower(d, x1, x3);
  const auto high02 = hn::InterleaveUpper(d, x0, x2);
  const auto high13 = hn::InterleaveUpper(d, x1, x3);
  hn::StoreU(hn::InterleaveLower(d, low02, low13), d, out);
  hn::StoreU(hn::InterleaveUpper(d, low02, low13), d, out + kPanel);
  hn::StoreU(hn::InterleaveLower(d, high02, high13), d, out + 2 * kPanel);
  hn::StoreU(hn::InterleaveUpper(d, high02, high13), d, out + 3 * kPanel);
#endif
}

// panel [depth, kPanel] = b [depth, up to kPanel], padded with zeros.
template <class T>
void pack_panel(float* panel, const Tensor& b) {
  const T* x = b.data<T>();
  Index k = 0;
  if (b.cols == kPanel && b.col_stride == 1) {
    for (; k < b.rows; ++k) {
      hn::StoreU(load(Full(), x + k * b.row_stride), Full(), panel + k * kPanel);
      hn::StoreU(load(Full(), x + k * b.row_stride + kLanes), Full(), panel + k * kPanel + kLanes);
    }
  } else if (b.cols == kPanel && b.row_stride == 1 && kPanel % 4 == 0) {
    k = b.rows / 4 * 4;
    for (Index j = 0; j < kPanel; j += 4) {
      for (Index i = 0; i < k; i += 4) {
        transpose_block(panel + i * kPanel + j, x + j * b.col_stride + i, b.col_stride);
      }
    }
  }
  std::fill(panel + k * kPanel, panel + b.rows * kPanel, 0.0F);
  for (; k < b.rows; ++k) {
    for (Index j = 0; j < b.cols; ++j) panel[k * kPanel + j] = static_cast<float>(b.at<T>(0, k, j));
  }
}

void round_row(float* out, const float* x, Index count) {
  for_each_vector(count, [&](auto d, Index i) HWY_ATTR {
    hn::StoreU(round_to_bf16(d, hn::LoadU(d, x + i)), d, out + i);
  });
}

Tensor rounded_copy(const Tensor& a) {
  if (a.column_major() && a.row_stride == 1) return rounded_copy(a.t()).t();
  const Tensor copy = view(thread_scratch<struct RoundedBlock>(a.size()), a.rows, a.cols);
  for (Index i = 0; i < a.rows; ++i) round_row(copy.row(i), a.row(i), a.cols);
  return copy;
}

// The last columns, too few for a tile, go through a buffer.
void multiply_edge(Strip strip, Index rows, Index cols) {
  HWY_ALIGN float edge[kRowBlock * kPanel];
  const Strip target = strip;
  strip.out = edge;
  strip.out_stride = kPanel;
  strip.beta = 0;
  cols <= kLanes ? multiply_strip<1>(strip, rows) : multiply_strip<2>(strip, rows);
  for (Index i = 0; i < rows; ++i) {
    float* out = target.out + i * target.out_stride;
    for (Index j = 0; j < cols; ++j) {
      out[j] = edge[i * kPanel + j] + (target.beta != 0 ? target.beta * out[j] : 0);
    }
  }
}

void multiply_block(const Matmul& op) {
  HWY_ALIGN float panel[kDepthBlock * kPanel];
  const bool rounds = op.precision == Precision::bf16;
  const Tensor a = rounds ? rounded_copy(op.a) : op.a;
  // Packing pays only when many rows reuse a panel whose own rows would evict each other.
  constexpr Index kFloatsInHalfOfL1 = 4096;
  const bool in_place = !rounds && op.b.dtype == DType::f32 && op.b.col_stride == 1 &&
                        (a.rows <= 16 || a.cols * op.b.row_stride <= kFloatsInHalfOfL1);
  const bool looks_ahead = !in_place && a.rows >= kRowsToLookAhead;
  Strip strip{nullptr,      a.data(), nullptr, op.out.row_stride, a.row_stride,
              a.col_stride, 0,        a.cols,  op.alpha,          op.beta};
  for (Index column = 0; column < op.out.cols; column += kPanel) {
    const Index left = op.out.cols - column;
    strip.out = op.out.data() + column;
    if (in_place && left >= kPanel) {
      strip.b = op.b.data() + column;
      strip.b_stride = op.b.row_stride;
    } else {
      const Tensor b = op.b.slice_cols(column, std::min(left, kPanel));
      b.dtype == DType::bf16 ? pack_panel<BFloat16>(panel, b) : pack_panel<float>(panel, b);
      if (rounds && b.dtype == DType::f32) round_row(panel, panel, b.rows * kPanel);
      strip.b = panel;
      strip.b_stride = kPanel;
    }
    const Lookahead ahead = looks_ahead && left >= 2 * kPanel
                                ? Lookahead(op.b.slice_cols(column + kPanel, kPanel), a.rows)
                                : Lookahead();
    left >= kPanel ? multiply_strip<2>(strip, a.rows, ahead) : multiply_edge(strip, a.rows, left);
  }
}

// Dot products of rows of `a` with columns of `b`, both contiguous along the depth.
template <int kRows, int kCols>
HWY_INLINE void dot_tile(const Matmul& op, Index row, Index column) {
  const Full d;
  Vector sums[kRows][kCols];
  for (auto& line : sums) {
    for (Vector& sum : line) sum = hn::Zero(d);
  }
  const float* a = op.a.row(row);
  const float* b = op.b.data() + column * op.b.col_stride;
  const Index whole = op.a.cols / kLanes * kLanes;
  for (Index k = 0; k < whole; k += kLanes) {
    Vector right[kCols];
    for (int j = 0; j < kCols; ++j) right[j] = hn::LoadU(d, b + j * op.b.col_stride + k);
    for (int i = 0; i < kRows; ++i) {
      const Vector left = hn::LoadU(d, a + i * op.a.row_stride + k);
      for (int j = 0; j < kCols; ++j) sums[i][j] = hn::MulAdd(left, right[j], sums[i][j]);
    }
  }
#pragma GCC unroll 4
  for (int i = 0; i < kRows; ++i) {
#pragma GCC unroll 2
    for (int j = 0; j < kCols; ++j) {
      float sum = sum_of_lanes(sums[i][j]);
      for (Index k = whole; k < op.a.cols; ++k) {
        sum += a[i * op.a.row_stride + k] * b[j * op.b.col_stride + k];
      }
      float& out = op.out.row(row + i)[column + j];
      out = op.alpha * sum + (op.beta != 0 ? op.beta * out : 0);
    }
  }
}

template <int kRows>
HWY_INLINE void dot_rows(const Matmul& op, Index row) {
  Index column = 0;
  for (; column + 2 <= op.out.cols; column += 2) dot_tile<kRows, 2>(op, row, column);
  if (column < op.out.cols) dot_tile<kRows, 1>(op, row, column);
}

// Adds kDepth rows of `b`, from `k` on, into kRows rows of `out`, walking all of them end to end.
template <int kRows, int kDepth>
HWY_INLINE void stream_tile(const Matmul& op, Index row, Index k) {
  float weights[kRows][kDepth];
  for (int i = 0; i < kRows * kDepth; ++i) {
    weights[i / kDepth][i % kDepth] = op.alpha * op.a.at(0, row + i / kDepth, k + i % kDepth);
  }
  const float beta = k == 0 ? op.beta : 1;
  const float* b = op.b.row(k);
  float* out = op.out.row(row);
  for_each_vector(op.out.cols, [&, b_stride = op.b.row_stride, out_stride = op.out.row_stride](
                                   auto d, Index j) HWY_ATTR {
    decltype(hn::Zero(d)) right[kDepth];
    for (int step = 0; step < kDepth; ++step) right[step] = hn::LoadU(d, b + step * b_stride + j);
    for (int i = 0; i < kRows; ++i) {
      auto sum = hn::Mul(hn::Set(d, weights[i][0]), right[0]);
      for (int step = 1; step < kDepth; ++step) {
        sum = hn::MulAdd(hn::Set(d, weights[i][step]), right[step], sum);
      }
      if (beta != 0) {
        sum = hn::MulAdd(hn::Set(d, beta), hn::LoadU(d, out + i * out_stride + j), sum);
      }
      hn::StoreU(sum, d, out + i * out_stride + j);
    }
  });
}

template <int kRows>
HWY_NOINLINE void stream_rows(const Matmul& op, Index row) {
  Index k = 0;
  for (; k + 4 <= op.a.cols; k += 4) stream_tile<kRows, 4>(op, row, k);
  for (; k + 2 <= op.a.cols; k += 2) stream_tile<kRows, 2>(op, row, k);
  if (k < op.a.cols) stream_tile<kRows, 1>(op, row, k);
}

// At the lowest ranks memory sets the pace, and it is fastest when read and written in order.
bool suits_streaming(const Matmul& op) {
  return (op.a.cols <= 4 || op.out.rows < 4) && op.b.col_stride == 1 && op.b.dtype == DType::f32 &&
         op.precision != Precision::bf16;
}

bool suits_dot_products(const Matmul& op) {
  return (op.out.cols < kPanel || op.out.rows < 4) && op.a.cols >= kPanel && op.a.col_stride == 1 &&
         op.b.row_stride == 1 && op.b.dtype == DType::f32 && op.precision != Precision::bf16;
}

}  // namespace

void multiply(const Matmul& op) {
  if (suits_dot_products(op)) {
    Index row = 0;
    for (; row + 4 <= op.out.rows; row += 4) dot_rows<4>(op, row);
    for (; row < op.out.rows; ++row) dot_rows<1>(op, row);
    return;
  }
  if (suits_streaming(op)) {
    for (Index row = 0; row < op.out.rows; row += 2) {
      row + 1 < op.out.rows ? stream_rows<2>(op, row) : stream_rows<1>(op, row);
    }
    return;
  }
  for (Index k = 0; k < op.a.cols; k += kDepthBlock) {
    const Index depth = std::min(kDepthBlock, op.a.cols - k);
    for (Index row = 0; row < op.out.rows; row += kRowBlock) {
      const Index rows = std::min(kRowBlock, op.out.rows - row);
      multiply_block({op.out.slice_rows(row, rows), op.a.slice_rows(row, rows).slice_cols(k, depth),
                      op.b.slice_rows(k, depth), op.alpha, k == 0 ? op.beta : 1, op.precision});
    }
  }
}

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
HWY_EXPORT(narrow_row);

void tiled_matmul(const Matmul& op) { HWY_DYNAMIC_DISPATCH(multiply)(op); }
void narrow(BFloat16* out, const float* x, Index count) {
  HWY_DYNAMIC_DISPATCH(narrow_row)(out, x, count);
}

}  // namespace loramuon::cpu
#endif
