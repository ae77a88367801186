#include "model/norm.h"

namespace loramuon {
namespace {

Tensor value_of(const Parameter* parameter) {
  return parameter != nullptr ? parameter->value : Tensor();
}

}  // namespace

Norm::Norm(ParameterStore& store, const std::string& name, Index size, const Architecture& shape)
    : is_identity_(false),
      centered_(shape.centered_norm),
      gain_(shape.norm_gain ? store.add(name + ".weight", Role::table, 1, size) : nullptr),
      bias_(shape.centered_norm ? store.add(name + ".bias", Role::table, 1, size) : nullptr),
      epsilon_(shape.norm_epsilon),
      residual_keep_(shape.residual_keep) {}

Norm Norm::identity(const Architecture& shape) {
  Norm norm;
  norm.residual_keep_ = shape.residual_keep;
  return norm;
}

Norm Norm::without_gain(float epsilon) {
  Norm norm;
  norm.is_identity_ = false;
  norm.epsilon_ = epsilon;
  return norm;
}

Tensor Norm::forward(const Context& ctx, const Tensor& out, const Residual& x,
                     const Tensor& sum) const {
  if (is_identity_ && !x.branch) return x.stream;
  if (is_identity_) {
    ctx.device.combine(sum, residual_keep_, x.stream, 1, x.branch);
    return sum;
  }
  // out = gain * x / rms(x) + bias, where LayerNorm first subtracts the mean
  ctx.device.run(Normalize{out, x.stream, value_of(gain_), value_of(bias_), centered_, epsilon_,
                           sum, x.branch, residual_keep_});
  return out;
}

Tensor Norm::backward(const Context& ctx, const Tensor& d_x, const Tensor& d_out, const Tensor& x,
                      float keep) const {
  if (is_identity_) return d_out;
  // d_bias += the sum over rows of d_out
  if (const Tensor d_bias = ctx.gradient(bias_)) ctx.device.run(AddColumnSums{d_bias, d_out});
  // d_gain += the sum over rows of d_out * x / rms(x)
  if (const Tensor d_gain = ctx.gradient(gain_)) {
    const Tensor normalized = ctx.scratch.normalized.reshape(x.batch, x.rows, x.cols);
    ctx.device.run(
        Normalize{.out = normalized, .x = x, .centered = centered_, .epsilon = epsilon_});
    ctx.device.run(AddColumnSums{d_gain, d_out, normalized});
  }
  ctx.device.run(NormalizeBackward{d_x, d_out, x, value_of(gain_), centered_, epsilon_, keep});
  return d_x;
}

}  // namespace loramuon
