#include "model/attention.h"

#include <cmath>
#include <utility>

namespace loramuon {

Attention::Saved::Saved(const Room& room, const Architecture& architecture, const Tensor& qkv)
    : raw(qkv),
      positioned(raw.slice_cols(0, raw.cols - architecture.key_width())),
      out(room.dear.take(raw.rows, architecture.query_width(), room.dtype)),
      log_sums(room.dear.take(raw.rows, architecture.heads)) {
  if (architecture.query_key_norm != QueryKeyNorm::none)
    positioned = room.cheap.take_like(positioned);
}

Attention::Attention(ParameterStore& store, const std::string& name,
                     const Architecture& architecture, Index window, const Tensor& angles)
    : shape_(architecture), window_(window), angles_(angles) {
  if (shape_.query_key_norm == QueryKeyNorm::with_gain) {
    query_norm_ = Norm(store, name + ".query_norm", shape_.head_size, shape_);
    key_norm_ = Norm(store, name + ".key_norm", shape_.head_size, shape_);
  }
}

Attend Attention::operation(const Pass& pass, const Saved& saved) const {
  const double scale =
      shape_.score_scale > 0 ? shape_.score_scale : 1 / std::sqrt(shape_.head_size);
  return {saved.out,
          saved.log_sums,
          {queries(saved.positioned), keys(pass.with_stem(saved.positioned)),
           values(pass.with_stem(saved.raw)), pass.batch.spans, shape_.head_size,
           static_cast<float>(scale), window_, pass.precision},
          saved.memo};
}

void Attention::forward(const Pass& pass, const Saved& saved) const {
  position(pass, saved);
  Attend attend = operation(pass, saved);
  if (saved.cache) {
    const Tensor fresh = saved.cache.slice_rows(saved.cache.rows - saved.raw.rows, saved.raw.rows);
    pass.device.copy(fresh.matrix(0), std::exchange(attend.in.key, saved.cache.matrix(0)));
    pass.device.copy(fresh.matrix(1), std::exchange(attend.in.value, saved.cache.matrix(1)));
  }
  pass.device.run(attend);
}

void Attention::backward(const Pass& pass, const Saved& saved, const Tensor& d_raw,
                         const Tensor& d_out) const {
  if (pass.redoes_cheap && shape_.query_key_norm != QueryKeyNorm::none) position(pass, saved);
  const Tensor d_all = pass.with_stem(d_raw);
  pass.device.run(
      AttendBackward{queries(d_raw), keys(d_all), values(d_all), d_out, operation(pass, saved)});
  if (saved.d_stem) carry_stem(pass, saved, d_all);
  position_backward(pass, saved, d_raw);
}

// Each pass adds what the earlier ones owe the stem to its own share, and hands that on.
void Attention::carry_stem(const Pass& pass, const Saved& saved, const Tensor& d_all) const {
  const Tensor share =
      d_all.first_rows(saved.d_stem.rows).slice_cols(shape_.query_width(), saved.d_stem.cols);
  if (pass.batch.first) return pass.device.copy(saved.d_stem, share);
  pass.device.combine(pass.batch.last ? share : saved.d_stem, 1, share, 1, saved.d_stem);
}

// QK-norm, then RoPE. A norm with no gain is fused into the rotation.
void Attention::position(const Pass& pass, const Saved& saved) const {
  const bool is_fused = shape_.query_key_norm == QueryKeyNorm::plain;
  // What a norm gives is cheap and not kept, so the stem's keys are made again.
  const auto rows_of = [&](const Tensor& x) {
    return shape_.query_key_norm == QueryKeyNorm::none ? x : pass.with_stem(x);
  };
  const Tensor raw = rows_of(saved.raw);
  const Tensor positioned = rows_of(saved.positioned);
  if (shape_.query_key_norm == QueryKeyNorm::with_gain) {
    query_norm_.forward(pass, by_head(queries(positioned)), {by_head(queries(raw))});
    key_norm_.forward(pass, by_head(keys(positioned)), {by_head(keys(raw))});
  }
  if (!angles_) return;
  pass.device.run(Rotate{positioned, is_fused ? raw.slice_cols(0, positioned.cols) : positioned,
                         angles_, rows_of(pass.batch.positions), shape_.head_size, is_fused,
                         shape_.norm_epsilon});
}

void Attention::position_backward(const Pass& pass, const Saved& saved, const Tensor& d_raw) const {
  const bool is_fused = shape_.query_key_norm == QueryKeyNorm::plain;
  const Tensor gradient = d_raw.slice_cols(0, saved.positioned.cols);
  if (angles_) {
    pass.device.run(RotateBackward{
        gradient, is_fused ? saved.raw.slice_cols(0, gradient.cols) : gradient, angles_,
        pass.batch.positions, shape_.head_size, is_fused, shape_.norm_epsilon});
  }
  if (shape_.query_key_norm == QueryKeyNorm::with_gain) {
    query_norm_.backward(pass, by_head(queries(d_raw)), by_head(queries(d_raw)),
                         by_head(queries(saved.raw)), 0);
    key_norm_.backward(pass, by_head(keys(d_raw)), by_head(keys(d_raw)), by_head(keys(saved.raw)),
                       0);
  }
}

}  // namespace loramuon
