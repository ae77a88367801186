#include "model/attention.h"

#include <algorithm>
#include <cmath>
#include <numbers>

namespace loramuon {

std::vector<float> rope_angles(const Architecture& architecture, Index length) {
  const Index size = architecture.head_size;
  std::vector<float> angles(length * size);
  for (Index i = 0; i < size / 2; ++i) {
    double frequency =
        std::pow(architecture.rope_base, -2.0 * static_cast<double>(i) / static_cast<double>(size));
    if (const auto& scaling = architecture.rope_scaling) {
      const double turns = scaling->original_length * frequency / (2 * std::numbers::pi);
      const double kept =
          std::clamp((turns - scaling->low_frequency_factor) /
                         (scaling->high_frequency_factor - scaling->low_frequency_factor),
                     0.0, 1.0);
      frequency *= kept + (1 - kept) / scaling->factor;
    }
    for (Index position = 0; position < length; ++position) {
      const double angle = frequency * static_cast<double>(position);
      angles[position * size + i] = static_cast<float>(std::cos(angle));
      angles[position * size + size / 2 + i] = static_cast<float>(std::sin(angle));
    }
  }
  return angles;
}

Attention::Saved::Saved(Arena& arena, const Architecture& architecture, Index rank,
                        const Projections& in)
    : raw(in),
      query(architecture.learned_positions > 0 ? raw.query : arena.take_like(raw.query)),
      key(architecture.learned_positions > 0 ? raw.key : arena.take_like(raw.key)),
      attended(arena.take_like(raw.query)),
      projected(arena.take(raw.query.rows, rank)) {}

Attention::Attention(ParameterStore& store, const std::string& name,
                     const Architecture& architecture)
    : shape_(architecture) {
  const Index queries = shape_.heads * shape_.head_size;
  output_ = Linear(store, name + ".output", shape_.width, queries, shape_.output_bias,
                   shape_.residual_mix);
  if (shape_.query_key_norm == QueryKeyNorm::with_gain) {
    query_norm_ = Norm(store, name + ".query_norm", shape_.head_size, shape_);
    key_norm_ = Norm(store, name + ".key_norm", shape_.head_size, shape_);
  }
}

void Attention::forward(const Pass& pass, const Saved& saved, const Tensor& y,
                        const Tensor& angles) const {
  const Tensor query = pass.live(saved.query);
  Tensor key = pass.live(saved.key);
  Tensor value = pass.live(saved.raw.value);
  if (angles) {
    position(pass, query_norm_, query, pass.live(saved.raw.query), angles);
    position(pass, key_norm_, key, pass.live(saved.raw.key), angles);
  }
  key = pass.by_sequence(key);
  value = pass.by_sequence(value);
  if (saved.cache) {
    const Tensor fresh = saved.cache.slice_rows(pass.first_position, pass.length);
    pass.device.copy(fresh.matrix(0), key);
    pass.device.copy(fresh.matrix(1), value);
    key = saved.cache.matrix(0).first_rows(pass.first_position + pass.length);
    value = saved.cache.matrix(1).first_rows(key.rows);
  }
  pass.device.run(Attend{pass.by_sequence(saved.attended), pass.by_sequence(query), key, value,
                         shape_.head_size, pass.precision, saved.memo});
  output_.forward(pass, y, pass.live(saved.attended), saved.projected);
}

Projections Attention::backward(const Pass& pass, const Saved& saved, const Tensor& d_y,
                                const Tensor& angles) const {
  Arena wide(pass.scratch.wide);
  const Projections d(wide, shape_, pass.rows());
  const Tensor d_attended = wide.take(pass.rows(), saved.attended.cols);
  output_.backward(pass, d_attended, d_y, pass.live(saved.attended), saved.projected);
  pass.device.run(AttendBackward{
      pass.by_sequence(d.query), pass.by_sequence(d.key), pass.by_sequence(d.value),
      pass.by_sequence(d_attended), pass.by_sequence(saved.query), pass.by_sequence(saved.key),
      pass.by_sequence(saved.raw.value), shape_.head_size, pass.precision, saved.memo});
  if (angles) {
    position_backward(pass, query_norm_, d.query, pass.live(saved.raw.query), angles);
    position_backward(pass, key_norm_, d.key, pass.live(saved.raw.key), angles);
  }
  return d;
}

// QK-norm, then RoPE. A norm with no gain is fused into the rotation.
void Attention::position(const Pass& pass, const Norm& norm, const Tensor& out, const Tensor& x,
                         const Tensor& angles) const {
  const bool has_gain = shape_.query_key_norm == QueryKeyNorm::with_gain;
  if (has_gain) norm.forward(pass, by_head(out), {by_head(x)});
  pass.device.run(Rotate{out, has_gain ? out : x, angles,
                         shape_.query_key_norm == QueryKeyNorm::plain, shape_.norm_epsilon});
}

void Attention::position_backward(const Pass& pass, const Norm& norm, const Tensor& gradient,
                                  const Tensor& x, const Tensor& angles) const {
  pass.device.run(RotateBackward{gradient, x, angles, shape_.query_key_norm == QueryKeyNorm::plain,
                                 shape_.norm_epsilon});
  if (shape_.query_key_norm == QueryKeyNorm::with_gain) {
    norm.backward(pass, by_head(gradient), by_head(gradient), by_head(x), 0);
  }
}

}  // namespace loramuon
