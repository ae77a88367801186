#pragma once

#include <span>

#include "optim/rule.h"

namespace loramuon {

// Over all factor pairs. Norms are spectral.
struct Diagnostics {
  double alignment = 0;                         // mean of |dA B^T + A dB^T| / (|dA B^T| + |A dB^T|)
  double factor_a_norm = 0, factor_b_norm = 0;  // means
  double step_over_radius = 0;                  // the largest step in W, weight decay aside
};

// Measures one group's step from its factors alone: no [out, in] matrix is formed.
class StepMeter {
 public:
  static constexpr Index kReadings = 7;

  // `readings` is [count, 1, kReadings].
  StepMeter(const RuleContext& context, const Tensor& readings);
  // Call once the steps are computed and before they are applied.
  void operator()(Device& device) const;

  static Diagnostics summarize(std::span<const float> readings);

 private:
  void squared_norm(Device& device, Index reading, const Tensor& x) const;
  void squared_product_norm(Device& device, Index reading, Index begin, Index width) const;

  Parameters a_, b_;
  Scalar radius_;
  Tensor readings_, left_, right_, basis_, triangle_, image_, gram_, spectrum_;
};

}  // namespace loramuon
