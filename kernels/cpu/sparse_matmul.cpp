// GEMMs whose left side has most of each row's size in a few values, as the logits' gradient does.
//
// A row's step is a small share of its L1 norm. Values of a step or more stay as they are. Smaller
// ones are rounded to zero or one step, and each passes its remainder on to the next, so that none
// of their sum is lost. Only the rows of `b` that then meet a value are read.
#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/sparse_matmul.cpp"
#include <hwy/foreach_target.h>

#include <cmath>
#include <span>

#include "kernels/cpu/simd-inl.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {
namespace {

// A row of softmax - onehot is then off by about sqrt(2 / this) at worst, when the softmax is flat.
constexpr float kStepsInARow = 2048;

struct Nonzero {
  Index column;
  float value;
};

HWY_INLINE float l1_norm(const float* x, Index count) {
  return sum_over(count, [&](auto d, Index i) HWY_ATTR { return hn::Abs(hn::LoadU(d, x + i)); });
}

// With a NaN every comparison fails, which keeps all values.
std::span<const Nonzero> sparsify(const float* x, Index count) {
  constexpr Index kRun = 32;
  const float step = std::max(l1_norm(x, count) / kStepsInARow, 1e-35F);
  auto* kept = thread_scratch<Nonzero, Nonzero>(count);
  std::size_t size = 0;
  float remainder = 0;
  for (Index first = 0; first < count; first += kRun) {
    // Most runs are too small to reach a step.
    if (first + kRun <= count && std::abs(remainder) + l1_norm(x + first, kRun) < step / 2) {
      remainder +=
          sum_over(kRun, [&](auto d, Index i) HWY_ATTR { return hn::LoadU(d, x + first + i); });
      continue;
    }
    for (Index i = first; i < std::min(first + kRun, count); ++i) {
      if (!(std::abs(x[i]) < step)) {
        kept[size++] = {i, x[i]};
      } else if (std::abs(remainder += x[i]) > step / 2) {
        kept[size++] = {i, std::copysign(step, remainder)};
        remainder -= std::copysign(step, remainder);
      }
    }
  }
  return {kept, size};
}

template <class T>
HWY_INLINE void add_row(float* out, float factor, const T* x, Index count) {
  for_each_vector(count, [&](auto d, Index j) HWY_ATTR {
    hn::StoreU(hn::MulAdd(hn::Set(d, factor), load(d, x + j), hn::LoadU(d, out + j)), d, out + j);
  });
}

void fetch_row(const Tensor& b, Index row) {
  const char* start = b.data<char>() + bytes_in(b.dtype, row * b.row_stride);
  for (Index i = 0; i < bytes_in(b.dtype, b.cols); i += kCacheLine) __builtin_prefetch(start + i);
}

}  // namespace

void multiply_sparse_rows(const Matmul& op, Index begin, Index end) {
  const Index cols = op.out.cols;
  float* expanded = thread_scratch<struct ExpandedRow>(cols);
  for (Index row = begin; row < end; ++row) {
    float* out = op.out.row(row);
    for (Index j = 0; j < cols; ++j) out[j] = op.beta != 0 ? op.beta * out[j] : 0;
    const std::span<const Nonzero> kept = sparsify(op.a.row(row), op.a.cols);
    for (std::size_t i = 0; i < kept.size(); ++i) {
      if (i + 2 < kept.size()) fetch_row(op.b, kept[i + 2].column);
      Tensor x = op.b.slice_rows(kept[i].column, 1);
      if (needs_expanding(x.dtype)) x = expand(expanded, x);
      const float factor = op.alpha * kept[i].value;
      x.dtype == DType::bf16 ? add_row(out, factor, x.data<BFloat16>(), cols)
                             : add_row(out, factor, x.data(), cols);
    }
  }
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace loramuon::cpu {

HWY_EXPORT(multiply_sparse_rows);

void sparse_matmul(const Matmul& op, Index threads) {
  split_rows(op, op.a, threads, HWY_DYNAMIC_DISPATCH(multiply_sparse_rows));
}

}  // namespace loramuon::cpu
#endif
