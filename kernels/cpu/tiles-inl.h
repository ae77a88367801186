// The register tiles of a GEMM, and the packing that feeds them. Guarded as simd-inl.h is.
#if defined(LORAMUON_TILES_INL) == defined(HWY_TARGET_TOGGLE)
#ifdef LORAMUON_TILES_INL
#undef LORAMUON_TILES_INL
#else
#define LORAMUON_TILES_INL
#endif

#include "kernels/cpu/simd-inl.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {

constexpr Index kPanel = kTileVectors * kLanes;  // columns of a register tile
constexpr Index kRowBlock = kTallestBlock / 4 * kTileVectors;
constexpr Index kBlockColumns = kPanel == 64 ? 2 * kColumnUnit : kColumnUnit;
constexpr Index kFloatsInALine = kCacheLine / sizeof(float);

// Enough sums to hide their latency, as far as there are registers.
constexpr int tile_rows(Index vectors) {
  return vectors == kTileVectors ? 6 : vectors == 1 && kLanes == 16 ? 12 : 8;
}

// out = alpha a b + beta out, for some rows and one run of columns.
struct Strip {
  float* out;
  const float* a;
  const float* b;
  Index out_stride, a_row_stride, a_col_stride, b_stride, k_dim;
  float alpha, beta;
  // Each tile fetches `out` this many floats ahead. The first does so for `b`, unless that is 0.
  Index out_ahead = 0, b_ahead = 0;
};

// The cache lines of the next panel of `b`, fetched a few at a time while the tiles use this one.
// Weights come from far down the memory, and packing them would otherwise wait for each line.
class Lookahead {
 public:
  Lookahead() = default;
  Lookahead(const Tensor& panel, Index tiles) {
    if (!panel) return;
    const Tensor lines = panel.col_stride == 1 ? panel : panel.t();
    run_ = next_ = lines.data<char>();
    run_bytes_ = bytes_in(lines.dtype, lines.skipped + lines.cols + block_length(lines.dtype) - 1);
    stride_ = bytes_in(lines.dtype, lines.row_stride);
    runs_ = lines.rows;
    lines_per_tile_ = ceil_div(runs_ * ceil_div(run_bytes_, kCacheLine), tiles - 1);
  }

  static void fetch(const Tensor& panel) { Lookahead(panel, 2).fetch_some(); }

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

struct FloatDots {
  static HWY_INLINE Vector add(Vector sums, Vector left, Vector right) {
    return hn::MulAdd(left, right, sums);
  }
};

template <class Dots, int kRows, int kVectors, bool kFetchesB = false>
HWY_INLINE void multiply_tile(const Strip& strip, Index row) {
  const Full d;
  Vector sums[kRows][kVectors];
  for (auto& line : sums) {
    for (Vector& sum : line) sum = hn::Zero(d);
  }
  float* out = strip.out + row * strip.out_stride;
  const Index out_stride = strip.out_stride;
  for (int i = 0; i < kRows; ++i) {
    for (Index j = 0; j < kVectors * kLanes; j += kFloatsInALine) {
      __builtin_prefetch(out + strip.out_ahead + i * out_stride + j, 1);
    }
  }
  const float* a = strip.a + row * strip.a_row_stride;
  const float* b = strip.b;
#pragma GCC unroll 2
  for (Index k = 0; k < strip.k_dim; ++k, a += strip.a_col_stride, b += strip.b_stride) {
    for (Index j = 0; kFetchesB && j < kVectors * kLanes; j += kFloatsInALine)
      __builtin_prefetch(b + strip.b_ahead + j);
    Vector right[kVectors];
    for (int v = 0; v < kVectors; ++v) right[v] = hn::LoadU(d, b + v * kLanes);
    for (int i = 0; i < kRows; ++i) {
      const Vector left = hn::Set(d, a[i * strip.a_row_stride]);
      for (int v = 0; v < kVectors; ++v) sums[i][v] = Dots::add(sums[i][v], left, right[v]);
    }
  }
  const Vector alpha = hn::Set(d, strip.alpha);
  const auto store = [&](const auto& result) HWY_ATTR {
#pragma GCC unroll 12
    for (int i = 0; i < kRows; ++i) {
#pragma GCC unroll 4
      for (int v = 0; v < kVectors; ++v) {
        float* target = out + i * out_stride + v * kLanes;
        hn::StoreU(result(sums[i][v], target), d, target);
      }
    }
  };
  if (strip.beta == 0) {
    store([&](Vector sum, const float*) HWY_ATTR { return hn::Mul(alpha, sum); });
  } else if (strip.beta == 1) {
    store([&](Vector sum, const float* x)
              HWY_ATTR { return hn::MulAdd(alpha, sum, hn::LoadU(d, x)); });
  } else {
    const Vector beta = hn::Set(d, strip.beta);
    store([&](Vector sum, const float* x)
              HWY_ATTR { return hn::MulAdd(alpha, sum, hn::Mul(beta, hn::LoadU(d, x))); });
  }
}

template <class Dots, int kVectors>
HWY_NOINLINE void multiply_tiles(const Strip& strip, Index rows, Lookahead ahead) {
  constexpr int kRows = tile_rows(kVectors);
  Index row = 0;
  if (strip.b_ahead != 0 && rows >= kRows && rows != kRows + 2) {
    multiply_tile<Dots, kRows, kVectors, true>(strip, 0);
    row = kRows;
  }
  // A last tile of two rows would wait on latency, so such a rest goes in fours.
  for (; rows - row >= kRows && rows - row != kRows + 2; row += kRows) {
    ahead.fetch_some();
    multiply_tile<Dots, kRows, kVectors>(strip, row);
  }
  for (; rows - row >= 4; row += 4) multiply_tile<Dots, 4, kVectors>(strip, row);
  for (; rows - row >= 2; row += 2) multiply_tile<Dots, 2, kVectors>(strip, row);
  if (row < rows) multiply_tile<Dots, 1, kVectors>(strip, row);
}

// `cols` is the width of a tile: a panel, half of one, or one vector.
template <class Dots = FloatDots>
void multiply_strip(const Strip& strip, Index rows, Index cols, const Lookahead& ahead = {}) {
  if (cols == kPanel) return multiply_tiles<Dots, kTileVectors>(strip, rows, ahead);
  cols > kLanes ? multiply_tiles<Dots, 2>(strip, rows, ahead)
                : multiply_tiles<Dots, 1>(strip, rows, ahead);
}

// AVX2 shuffles slowly between the halves of a vector.
using Square = hn::CappedTag<float, kLanes == 16 ? 16 : 4>;
constexpr Index kSquare = hn::MaxLanes(Square());

// Copies a [kSquare, kSquare] block, transposing it: each round moves a bit of the column's index
// into the row's.
template <class T>
HWY_INLINE void transpose_block(float* out, Index out_stride, const T* x, Index x_stride) {
  const Square d;
  hn::Vec<Square> rows[kSquare];
#pragma GCC unroll 16
  for (Index i = 0; i < kSquare; ++i) rows[i] = load(d, x + i * x_stride);
#pragma GCC unroll 4
  for (Index done = 1; done < kSquare; done *= 2) {
    hn::Vec<Square> dealt[kSquare];
#pragma GCC unroll 8
    for (Index i = 0; i < kSquare / 2; ++i) {
      dealt[i] = even_lanes(d, rows[2 * i], rows[2 * i + 1]);
      dealt[i + kSquare / 2] = odd_lanes(d, rows[2 * i], rows[2 * i + 1]);
    }
#pragma GCC unroll 16
    for (Index i = 0; i < kSquare; ++i) rows[i] = dealt[i];
  }
#pragma GCC unroll 16
  for (Index i = 0; i < kSquare; ++i) hn::StoreU(rows[i], d, out + i * out_stride);
}

// panel [K, width] = b [K, up to width], padded with zeros.
template <class T>
void pack_panel_of(float* panel, Index width, const Tensor& source) {
  const Tensor b = source;  // a copy that the stores below cannot alias
  const T* x = b.data<T>();
  Index k = 0;
  if (b.cols < width) std::fill_n(panel, b.rows * width, 0.0F);
  if (b.cols % kLanes == 0 && b.col_stride == 1) {
    for (; k < b.rows; ++k) {
      for (Index j = 0; j < b.cols; j += kLanes) {
        hn::StoreU(load(Full(), x + k * b.row_stride + j), Full(), panel + k * width + j);
      }
    }
  } else if (b.cols % kSquare == 0 && b.row_stride == 1) {
    k = b.rows / kSquare * kSquare;
    for (Index j = 0; j < b.cols; j += kSquare) {
      for (Index i = 0; i < k; i += kSquare) {
        transpose_block(panel + i * width + j, width, x + j * b.col_stride + i, b.col_stride);
      }
    }
  }
  for (; k < b.rows; ++k) {
    for (Index j = 0; j < b.cols; ++j) panel[k * width + j] = static_cast<float>(b.at<T>(0, k, j));
  }
}

inline void pack_panel(float* panel, Index width, const Tensor& b) {
  if (needs_expanding(b.dtype)) {
    if (b.cols == width && !b.column_major()) return static_cast<void>(expand(panel, b));
    return pack_panel_of<float>(panel, width,
                                expand(thread_scratch<struct ExpandedPanel>(b.size()), b));
  }
  b.dtype == DType::bf16 ? pack_panel_of<BFloat16>(panel, width, b)
                         : pack_panel_of<float>(panel, width, b);
}

// The last columns, too few for a vector, go through a buffer.
template <class Dots = FloatDots>
void multiply_edge(Strip strip, Index rows, Index cols) {
  HWY_ALIGN float edge[kRowBlock * kLanes];
  const Strip target = strip;
  strip.out = edge;
  strip.out_stride = kLanes;
  strip.beta = 0;
  multiply_strip<Dots>(strip, rows, kLanes);
  for (Index i = 0; i < rows; ++i) {
    float* out = target.out + i * target.out_stride;
    for (Index j = 0; j < cols; ++j) {
      out[j] = edge[i * kLanes + j] + (target.beta != 0 ? target.beta * out[j] : 0);
    }
  }
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
