// Norms, a warp to a row, and RoPE with its fused per-head norm, four lanes to a head.
#include "kernels/cuda/pack.cuh"

namespace loramuon::cuda {
namespace {

constexpr int kHeadTeam = 4;

struct RowMoments {
  float mean, inverse_deviation;
  __device__ float normalized(float x) const { return (x - mean) * inverse_deviation; }
};

// The team's sum of term(x[i], y[i]).
template <int kTeam, class Term>
__device__ float team_sum(Values x, Values y, Index count, bool aligned, const Term& term) {
  float sum = 0;
  for_each_pack<kTeam>(count, aligned, [&](auto pack, Index i) {
    const auto first = pack.load(x + i);
    const auto second = pack.load(y + i);
    for (int k = 0; k < pack.kSize; ++k) sum += term(first[k], second[k]);
  });
  return warp_reduce<kTeam>(sum);
}

__device__ RowMoments row_moments(Values x, Index width, bool aligned, bool centered,
                                  float epsilon) {
  const float share = 1 / static_cast<float>(width);
  const float mean =
      centered ? share * team_sum<kWarp>(x, x, width, aligned, [](float a, float) { return a; })
               : 0;
  const float squares = team_sum<kWarp>(x, x, width, aligned,
                                        [&](float a, float) { return (a - mean) * (a - mean); });
  return {mean, 1 / sqrtf(share * squares + epsilon)};
}

// `x` times the gain at i, if there is one.
template <class P>
__device__ P with_gain(P x, const Tensor& gain, Index i) {
  if (!gain) return x;
  const P factor = P::load(Values(gain, 0) + i);
  for (int k = 0; k < P::kSize; ++k) x[k] *= factor[k];
  return x;
}

__global__ void normalize_kernel(Normalize op, bool aligned) {
  for_each_item<kWarp>(op.x.lines(), [&](Index row) {
    Values x(op.x, row);
    if (op.branch) {
      for_each_pack<kWarp>(op.x.cols, aligned, [&](auto sum, Index i) {
        const auto stream = sum.load(x + i);
        sum = sum.load(Values(op.branch, row) + i);
        for (int k = 0; k < sum.kSize; ++k) sum[k] += op.keep * stream[k];
        sum.store(Values(op.sum, row) + i);
      });
      x = Values(op.sum, row);  // each thread reads back only what it wrote
    }
    const RowMoments moments = row_moments(x, op.x.cols, aligned, op.centered, op.epsilon);
    for_each_pack<kWarp>(op.x.cols, aligned, [&](auto bias, Index i) {
      auto out = bias.load(x + i);
      for (int k = 0; k < out.kSize; ++k) out[k] = moments.normalized(out[k]);
      out = with_gain(out, op.gain, i);
      if (op.bias) bias = bias.load(Values(op.bias, 0) + i);
      for (int k = 0; k < out.kSize; ++k) out[k] += bias[k];
      out.store(Values(op.out, row) + i);
    });
  });
}

__global__ void normalize_backward_kernel(NormalizeBackward op, bool aligned) {
  const float share = 1 / static_cast<float>(op.x.cols);
  for_each_item<kWarp>(op.x.lines(), [&](Index row) {
    const RowMoments moments =
        row_moments(Values(op.x, row), op.x.cols, aligned, op.centered, op.epsilon);
    float offset = 0;
    float radial = 0;
    for_each_pack<kWarp>(op.x.cols, aligned, [&](auto x, Index i) {
      x = x.load(Values(op.x, row) + i);
      const auto slope = with_gain(x.load(Values(op.d_out, row) + i), op.gain, i);
      for (int k = 0; k < x.kSize; ++k) {
        offset += slope[k];
        radial += slope[k] * moments.normalized(x[k]);
      }
    });
    offset = op.centered ? share * warp_reduce(offset) : 0;
    radial = share * warp_reduce(radial);
    for_each_pack<kWarp>(op.x.cols, aligned, [&](auto d_x, Index i) {
      const auto x = d_x.load(Values(op.x, row) + i);
      const auto slope = with_gain(d_x.load(Values(op.d_out, row) + i), op.gain, i);
      if (op.keep != 0) d_x = d_x.load(Values(op.d_x, row) + i);
      for (int k = 0; k < x.kSize; ++k) {
        d_x[k] = op.keep * d_x[k] + moments.inverse_deviation *
                                        (slope[k] - offset - radial * moments.normalized(x[k]));
      }
      d_x.store(Values(op.d_x, row) + i);
    });
  });
}

// One head of one row, as two halves. Teams past the last head get one of no length: they must
// still take part in their warp's shuffles.
struct Head {
  Index row, offset, half;
  Values cosines;
  bool aligned;

  template <class Rotation>
  __device__ Head(const Rotation& op, Index item, bool is_aligned)
      : row(item / (op.x.cols / op.head_size) % op.x.rows),
        offset(item * op.head_size % op.x.cols),
        half(item * op.head_size < op.x.size() ? op.angles.cols / 2 : 0),
        cosines(op.angles, op.positions.template data<std::int32_t>()[row]),
        aligned(is_aligned) {}

  __device__ Values in(const Tensor& x) const { return Values(x, row) + offset; }
  __device__ float mean_product(Values x, Values y) const {
    const auto product = [](float a, float b) { return a * b; };
    return (team_sum<kHeadTeam>(x, y, half, aligned, product) +
            team_sum<kHeadTeam>(x + half, y + half, half, aligned, product)) /
           static_cast<float>(2 * half);
  }
  // A sign of -1 rotates back.
  __device__ void rotate(Values out, Values x, float scale, float sign) const {
    for_each_pack<kHeadTeam>(half, aligned, [&](auto first, Index i) {
      const auto cosine = first.load(cosines + i);
      const auto sine = first.load(cosines + half + i);
      first = first.load(x + i);
      auto second = first.load(x + half + i);
      for (int k = 0; k < first.kSize; ++k) {
        const float turned = scale * (first[k] * cosine[k] - sign * second[k] * sine[k]);
        second[k] = scale * (second[k] * cosine[k] + sign * first[k] * sine[k]);
        first[k] = turned;
      }
      first.store(out + i);
      second.store(out + half + i);
    });
  }
};

LORAMUON_SHARED Index head_teams(const Tensor& x, Index head_size) {
  return round_up(x.size() / head_size, kWarp / kHeadTeam);
}

__global__ void rotate_kernel(Rotate op, bool aligned) {
  for_each_item<kHeadTeam>(head_teams(op.x, op.head_size), [&](Index item) {
    const Head head(op, item, aligned);
    const Values x = head.in(op.x);
    const float scale = op.normalize ? 1 / sqrtf(head.mean_product(x, x) + op.epsilon) : 1;
    head.rotate(head.in(op.out), x, scale, 1);
  });
}

__global__ void rotate_backward_kernel(RotateBackward op, bool aligned) {
  for_each_item<kHeadTeam>(head_teams(op.x, op.head_size), [&](Index item) {
    const Head head(op, item, aligned);
    const Values gradient = head.in(op.gradient);
    head.rotate(gradient, gradient, 1, -1);
    if (!op.normalize) return;
    const Values x = head.in(op.x);
    const float scale = 1 / sqrtf(head.mean_product(x, x) + op.epsilon);
    const float radial = head.mean_product(gradient, x) * scale * scale;
    for (int side = 0; side < 2; ++side) {
      for_each_pack<kHeadTeam>(head.half, aligned, [&](auto slope, Index i) {
        const Index at = side * head.half + i;
        const auto value = slope.load(x + at);
        slope = slope.load(gradient + at);
        for (int k = 0; k < slope.kSize; ++k) slope[k] = scale * (slope[k] - radial * value[k]);
        slope.store(gradient + at);
      });
    }
  });
}

template <class Op>
void launch_on_heads(Context& context, void (*kernel)(Op, bool), const Op& op, const Tensor& out) {
  const auto turned = [&](const Tensor& x) {
    return x.chunks(x.cols / op.head_size).slice_cols(0, op.angles.cols);
  };
  // The backward pass turns `out` itself, and needs `x` only for the norm.
  constexpr bool kForward = std::is_same_v<Op, Rotate>;
  const Traffic traffic(
      {only_if(kForward || op.normalize, turned(op.x)), only_if(!kForward, turned(out)),
       op.positions, rows_chosen(op.angles, op.x.rows)},
      {turned(out)});
  launch(context, kernel, blocks_for_threads(head_teams(op.x, op.head_size) * kHeadTeam), traffic,
         op,
         op.angles.cols / 2 % kPack == 0 && op.head_size % kPack == 0 &&
             rows_aligned({out, op.x, op.angles}));
}

}  // namespace

void run(const Normalize& op, Context& context) {
  launch(context, normalize_kernel, blocks_for_warps(op.x.lines()),
         {{op.x, op.branch, op.gain, op.bias},
          {op.out, only_if(static_cast<bool>(op.branch), op.sum)}},
         op, rows_aligned({op.out, op.x, op.gain, op.bias, op.sum, op.branch}));
}
void run(const NormalizeBackward& op, Context& context) {
  launch(context, normalize_backward_kernel, blocks_for_warps(op.x.lines()),
         {{op.x, op.d_out, op.gain, only_if(op.keep != 0, op.d_x)}, {op.d_x}}, op,
         rows_aligned({op.d_x, op.d_out, op.x, op.gain}));
}
void run(const Rotate& op, Context& context) {
  launch_on_heads(context, rotate_kernel, op, op.out);
}
void run(const RotateBackward& op, Context& context) {
  launch_on_heads(context, rotate_backward_kernel, op, op.gradient);
}

}  // namespace loramuon::cuda
