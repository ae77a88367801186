// Norms, and RoPE with its fused per-head norm.
#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/normalization.cpp"
#include <hwy/foreach_target.h>

#include <cmath>

#include "kernels/cpu/simd-inl.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {
namespace {

struct Moments {
  float mean, inverse_deviation;

  template <class D>
  HWY_INLINE hn::Vec<D> normalized(D d, const float* x) const {
    return hn::Mul(hn::Sub(hn::LoadU(d, x), hn::Set(d, mean)), hn::Set(d, inverse_deviation));
  }
};

HWY_INLINE float inverse_rms(float squares, Index count, float epsilon) {
  return 1 / std::sqrt(squares / static_cast<float>(count) + epsilon);
}

HWY_INLINE Moments moments_of(const float* x, Index count, bool centered, float epsilon) {
  if (!centered) return {0, inverse_rms(dot(x, x, count), count, epsilon)};
  const float mean =
      sum_over(count, [&](auto d, Index i) HWY_ATTR { return hn::LoadU(d, x + i); }) /
      static_cast<float>(count);
  const float squares = sum_over(count, [&](auto d, Index i) HWY_ATTR {
    const auto offset = hn::Sub(hn::LoadU(d, x + i), hn::Set(d, mean));
    return hn::Mul(offset, offset);
  });
  return {mean, inverse_rms(squares, count, epsilon)};
}

// Rotates the pairs (i, i + half) of one head, and scales them. A sign of -1 rotates back.
HWY_INLINE void rotate_head(float* out, const float* x, const float* angles, Index half,
                            float scale, float sign) {
  for_each_vector(half, [&](auto d, Index i) HWY_ATTR {
    const auto cosine = hn::Mul(hn::LoadU(d, angles + i), hn::Set(d, scale));
    const auto sine = hn::Mul(hn::LoadU(d, angles + half + i), hn::Set(d, scale * sign));
    const auto first = hn::LoadU(d, x + i);
    const auto second = hn::LoadU(d, x + half + i);
    hn::StoreU(hn::NegMulAdd(second, sine, hn::Mul(first, cosine)), d, out + i);
    hn::StoreU(hn::MulAdd(first, sine, hn::Mul(second, cosine)), d, out + half + i);
  });
}

}  // namespace

void normalize_rows(const Normalize& op, Index begin, Index end) {
  const Index width = op.x.cols;
  const float* gain = op.gain.data();
  const float* bias = op.bias.data();
  const Index ahead = 2 * op.x.row_stride;  // saved rows have left the caches
  for (Index row = begin; row < end; ++row) {
    const float* x = op.x.line(row);
    if (op.branch) {
      float* sum = op.sum.line(row);
      const float* branch = op.branch.line(row);
      for_each_vector(width, [&, keep = op.keep](auto d, Index i) HWY_ATTR {
        __builtin_prefetch(x + ahead + i);
        hn::StoreU(hn::MulAdd(hn::Set(d, keep), hn::LoadU(d, x + i), hn::LoadU(d, branch + i)), d,
                   sum + i);
      });
      x = sum;
    }
    const Moments moments = moments_of(x, width, op.centered, op.epsilon);
    float* out = op.out.line(row);
    for_each_vector(width, [&](auto d, Index i) HWY_ATTR {
      __builtin_prefetch(x + ahead + i);
      __builtin_prefetch(out + ahead + i, 1);
      auto result = moments.normalized(d, x + i);
      if (gain != nullptr) result = hn::Mul(result, hn::LoadU(d, gain + i));
      if (bias != nullptr) result = hn::Add(result, hn::LoadU(d, bias + i));
      hn::StoreU(result, d, out + i);
    });
  }
}

void normalize_rows_backward(const NormalizeBackward& op, Index begin, Index end) {
  const Index width = op.x.cols;
  const float share = 1 / static_cast<float>(width);
  const float keep = op.keep;
  const float* gain = op.gain.data();
  for (Index row = begin; row < end; ++row) {
    const float* x = op.x.line(row);
    const float* d_out = op.d_out.line(row);
    float* d_x = op.d_x.line(row);
    const Moments moments = moments_of(x, width, op.centered, op.epsilon);
    const auto d_normalized = [&](auto d, Index i) HWY_ATTR {
      return gain != nullptr ? hn::Mul(hn::LoadU(d, d_out + i), hn::LoadU(d, gain + i))
                             : hn::LoadU(d, d_out + i);
    };
    const float offset = op.centered ? share * sum_over(width, d_normalized) : 0;
    const float radial = share * sum_over(width, [&](auto d, Index i) HWY_ATTR {
                           return hn::Mul(d_normalized(d, i), moments.normalized(d, x + i));
                         });
    for_each_vector(width, [&](auto d, Index i) HWY_ATTR {
      const auto tangent = hn::NegMulAdd(moments.normalized(d, x + i), hn::Set(d, radial),
                                         hn::Sub(d_normalized(d, i), hn::Set(d, offset)));
      auto result = hn::Mul(tangent, hn::Set(d, moments.inverse_deviation));
      if (keep != 0) result = hn::MulAdd(hn::Set(d, keep), hn::LoadU(d, d_x + i), result);
      hn::StoreU(result, d, d_x + i);
    });
  }
}

void rotate_rows(const Rotate& op, Index begin, Index end) {
  const Index size = op.head_size;
  for (Index row = begin; row < end; ++row) {
    const float* angles = op.angles.row(op.positions.data<std::int32_t>()[row]);
    for (Index head = 0; head < op.x.cols; head += size) {
      const float* x = op.x.row(row) + head;
      const float scale = op.normalize ? inverse_rms(dot(x, x, size), size, op.epsilon) : 1;
      rotate_head(op.out.row(row) + head, x, angles, op.angles.cols / 2, scale, 1);
    }
  }
}

void rotate_rows_backward(const RotateBackward& op, Index begin, Index end) {
  const Index size = op.head_size;
  for (Index row = begin; row < end; ++row) {
    const float* angles = op.angles.row(op.positions.data<std::int32_t>()[row]);
    for (Index head = 0; head < op.x.cols; head += size) {
      float* gradient = op.gradient.row(row) + head;
      rotate_head(gradient, gradient, angles, op.angles.cols / 2, 1, -1);
      if (!op.normalize) continue;
      const float* x = op.x.row(row) + head;
      const float scale = inverse_rms(dot(x, x, size), size, op.epsilon);
      const float radial = dot(gradient, x, size) * scale * scale / static_cast<float>(size);
      for_each_vector(size, [&](auto d, Index i) HWY_ATTR {
        const auto tangent =
            hn::NegMulAdd(hn::LoadU(d, x + i), hn::Set(d, radial), hn::LoadU(d, gradient + i));
        hn::StoreU(hn::Mul(tangent, hn::Set(d, scale)), d, gradient + i);
      });
    }
  }
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace loramuon::cpu {

HWY_EXPORT(normalize_rows);
HWY_EXPORT(normalize_rows_backward);
HWY_EXPORT(rotate_rows);
HWY_EXPORT(rotate_rows_backward);

void run(const Normalize& op, Index threads) {
  split_rows(op, op.x, threads, HWY_DYNAMIC_DISPATCH(normalize_rows));
}
void run(const NormalizeBackward& op, Index threads) {
  split_rows(op, op.x, threads, HWY_DYNAMIC_DISPATCH(normalize_rows_backward));
}
void run(const Rotate& op, Index threads) {
  split_rows(op, op.x, threads, HWY_DYNAMIC_DISPATCH(rotate_rows));
}
void run(const RotateBackward& op, Index threads) {
  split_rows(op, op.x, threads, HWY_DYNAMIC_DISPATCH(rotate_rows_backward));
}

}  // namespace loramuon::cpu
#endif
