// GEMMs with a side too short to fill a register tile: the lowest ranks, and single tokens.
#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/thin_matmul.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/simd-inl.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {
namespace {

// Dot products of rows of `a` with columns of `b`, both contiguous along K.
template <class T, int kRows, int kCols>
HWY_INLINE void dot_tile(const Matmul& op, Index row, Index column) {
  const Full d;
  Vector sums[kRows * kCols];
#pragma GCC unroll 16
  for (Vector& sum : sums) sum = hn::Zero(d);
  const float* a = op.a.row(row);
  const T* b = op.b.data<T>() + column * op.b.col_stride;
  for (Index k = 0; k < op.a.cols; k += kLanes) {
    Vector right[kCols];
    for (int j = 0; j < kCols; ++j) right[j] = load(d, b + j * op.b.col_stride + k);
#pragma GCC unroll 8
    for (int i = 0; i < kRows; ++i) {
      const Vector left = hn::LoadU(d, a + i * op.a.row_stride + k);
      for (int j = 0; j < kCols; ++j) {
        sums[i * kCols + j] = hn::MulAdd(left, right[j], sums[i * kCols + j]);
      }
    }
  }
  HWY_ALIGN float totals[kRows * kCols + kLanes];
  store_sums_of_lanes(totals, sums);
  const hn::CappedTag<float, kCols> some;
#pragma GCC unroll 8
  for (int i = 0; i < kRows; ++i) {
    for (int j = 0; j < kCols; j += hn::MaxLanes(some)) {
      float* out = op.out.row(row + i) + column + j;
      auto result = hn::Mul(hn::Set(some, op.alpha), hn::LoadU(some, totals + i * kCols + j));
      if (op.beta != 0) result = hn::MulAdd(hn::Set(some, op.beta), hn::LoadU(some, out), result);
      hn::StoreU(result, some, out);
    }
  }
}

template <class T, int kRows>
HWY_INLINE void dot_rows(const Matmul& op, Index row) {
  Index column = 0;
  for (; column + kTileVectors <= op.out.cols; column += kTileVectors) {
    dot_tile<T, kRows, kTileVectors>(op, row, column);
  }
  for (; column + 2 <= op.out.cols; column += 2) dot_tile<T, kRows, 2>(op, row, column);
  if (column < op.out.cols) dot_tile<T, kRows, 1>(op, row, column);
}

template <class T>
HWY_NOINLINE void multiply_by_dots(const Matmul& shared) {
  const Matmul op = shared;  // a copy that the stores cannot alias
  Index row = 0;
  for (; row + 4 <= op.out.rows; row += 4) dot_rows<T, 4>(op, row);
  for (; row < op.out.rows; ++row) dot_rows<T, 1>(op, row);
}

// Adds kSteps rows of `b`, from `k` on, into kRows rows of `out`, walking all of them end to end.
template <int kRows, int kSteps>
HWY_INLINE void stream_tile(const Matmul& op, Index row, Index k) {
  float weights[kRows][kSteps];
  for (int i = 0; i < kRows * kSteps; ++i) {
    weights[i / kSteps][i % kSteps] = op.alpha * op.a.at(0, row + i / kSteps, k + i % kSteps);
  }
  const float beta = k == 0 ? op.beta : 1;
  const float* b = op.b.row(k);
  float* out = op.out.row(row);
  for_each_vector(op.out.cols, [&, b_stride = op.b.row_stride, out_stride = op.out.row_stride](
                                   auto d, Index j) HWY_ATTR {
    decltype(hn::Zero(d)) right[kSteps];
    for (int step = 0; step < kSteps; ++step) right[step] = hn::LoadU(d, b + step * b_stride + j);
    for (int i = 0; i < kRows; ++i) {
      auto sum = hn::Mul(hn::Set(d, weights[i][0]), right[0]);
      for (int step = 1; step < kSteps; ++step) {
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
  constexpr Index kSumsToHideLatency = 8;
  return (op.a.cols <= 4 || op.out.rows * kTileVectors < kSumsToHideLatency) &&
         op.b.col_stride == 1;
}

bool suits_dot_products(const Matmul& op) {
  // Each ends in a sum across a vector, which a small K repays only for the fewest columns.
  const Index most_columns = op.a.cols > kShortSide ? 15 : 3;
  // A few rows, as in generation, cannot repay packing the weights.
  const Index most_rows = op.a.cols > 2 * kShortSide ? kFewestPackingRows - 1 : 3;
  return (op.out.cols <= most_columns || op.out.rows <= most_rows) && op.a.cols % kLanes == 0 &&
         op.a.col_stride == 1 && op.b.row_stride == 1;
}

}  // namespace

bool multiply_if_thin(const Matmul& op) {
  if (op.precision == Precision::bf16 || is_quantized(op.b.dtype)) return false;
  if (suits_dot_products(op)) {
    if (op.b.dtype == DType::f32) multiply_by_dots<float>(op);
    if (op.b.dtype == DType::bf16) multiply_by_dots<BFloat16>(op);
    if (op.b.dtype == DType::f16) multiply_by_dots<Half>(op);
    return true;
  }
  if (op.b.dtype != DType::f32 || !suits_streaming(op)) return false;
  for (Index row = 0; row < op.out.rows; row += 2) {
    row + 1 < op.out.rows ? stream_rows<2>(op, row) : stream_rows<1>(op, row);
  }
  return true;
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace loramuon::cpu {

HWY_EXPORT(multiply_if_thin);

bool try_thin_matmul(const Matmul& op) { return HWY_DYNAMIC_DISPATCH(multiply_if_thin)(op); }

}  // namespace loramuon::cpu
#endif
