#include "model/norm.h"

namespace loramuon {

Norm::Norm(ParameterStore& store, const std::string& name, Index width,
           const Architecture& architecture)
    : gain_(architecture.norm_gain ? store.add(name + ".weight", Role::table, 1, width) : nullptr),
      bias_(architecture.centered_norm ? store.add(name + ".bias", Role::table, 1, width)
                                       : nullptr),
      centered_(architecture.centered_norm),
      epsilon_(architecture.norm_epsilon),
      residual_keep_(architecture.residual_keep) {}

void Norm::forward(const Pass& pass, const Tensor& out, const Residual& in,
                   const Tensor& sum) const {
  pass.device.run(Normalize{out, in.stream, value_of(gain_), value_of(bias_), centered_, epsilon_,
                            sum, in.branch, residual_keep_});
}

void Norm::backward(const Pass& pass, const Tensor& d_x, const Tensor& d_out, const Tensor& x,
                    float keep) const {
  if (const Tensor d_bias = pass.gradient(bias_)) pass.device.run(AddColumnSums{d_bias, d_out});
  if (const Tensor d_gain = pass.gradient(gain_)) {
    const Tensor normalized = pass.scratch.normalized.reshape(x.batch, x.rows, x.cols);
    pass.device.run(
        Normalize{.out = normalized, .x = x, .centered = centered_, .epsilon = epsilon_});
    pass.device.run(AddColumnSums{d_gain, d_out, normalized});
  }
  pass.device.run(NormalizeBackward{d_x, d_out, x, value_of(gain_), centered_, epsilon_, keep});
}

}  // namespace loramuon
