#include "model/linear.h"

namespace loramuon {

namespace {

// Below this rank memory, not arithmetic, sets an adapter's pace, and rounding would only cost
// time.
constexpr Index kLowestRoundedRank = 16;

Pass for_adapter(Pass pass) {
  if (pass.parameters.adapters().rank < kLowestRoundedRank) pass.precision = Precision::fp32;
  return pass;
}

}  // namespace

Linear::Linear(ParameterStore& store, const std::string& name, Index outputs, Index inputs,
               bool has_bias, float scale, Index parts)
    : weight_(store.add(name + ".weight", Role::matrix, outputs, inputs, parts)),
      bias_(has_bias ? store.add(name + ".bias", Role::table, 1, outputs) : nullptr),
      a_(store.add_factors(name, outputs, inputs)),
      scale_(scale),
      adapter_scale_(static_cast<float>(scale * store.adapters().scale)) {}

void Linear::forward(const Pass& pass, const Tensor& y, const Tensor& x,
                     const Tensor& projected) const {
  if (weight_ != nullptr) pass.matmul(y, x, weight_->value.t(), scale_);
  if (a_ != nullptr) {
    const Pass thin = for_adapter(pass);
    const Tensor h = pass.live(projected);
    thin.matmul(h, x, a_->partner->value);
    thin.matmul(y, h, a_->value.t(), adapter_scale_, weight_ != nullptr ? 1 : 0);
  }
  if (bias_ != nullptr) pass.device.combine(y, 1, y, scale_, bias_->value.repeat_row(y.rows));
}

void Linear::backward(const Pass& pass, const Tensor& d_x, const Tensor& d_y, const Tensor& x,
                      const Tensor& projected, float keep) const {
  if (const Tensor d_bias = pass.gradient(bias_)) {
    pass.device.run(AddColumnSums{d_bias, d_y, {}, scale_});
  }
  if (const Tensor d_weight = pass.gradient(weight_)) pass.matmul(d_weight, d_y.t(), x, scale_, 1);
  if (d_x && weight_ != nullptr) pass.matmul(d_x, d_y, weight_->value, scale_, keep);
  if (a_ != nullptr) {
    const Pass thin = for_adapter(pass);
    const Parameter* b = a_->partner;
    const Tensor d_h = pass.live(pass.scratch.d_projected);
    thin.matmul(d_h, d_y, a_->value, adapter_scale_);
    thin.matmul(pass.gradient(a_), d_y.t(), pass.live(projected), adapter_scale_, 1);
    thin.matmul(pass.gradient(b), x.t(), d_h, 1, 1);
    if (d_x) thin.matmul(d_x, d_h, b->value.t(), 1, weight_ != nullptr ? 1 : keep);
  }
}

}  // namespace loramuon
