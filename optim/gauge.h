// Moves along the scalar gauge, A <- c A and B <- B / c, which leave W = A B^T as it is.
#pragma once

#include "optim/rule.h"

namespace loramuon {

// Takes c = function(|B|, |A|, parameter) for each pair, and carries the rule's state along.
class GaugeShift {
 public:
  GaugeShift(const RuleContext& context, Function function, Scalar parameter)
      : a_(context.group.a.value),
        b_(context.group.b.value),
        c_(context.scratch().take_scalars(a_.batch)),
        inverse_(context.scratch().take_like(c_)),
        function_(function),
        parameter_(parameter) {}

  void operator()(Device& device, Rule& rule, const Tensor& norm_a, const Tensor& norm_b) const {
    device.map(c_, function_, norm_b, norm_a, parameter_);
    device.map(inverse_, Function::reciprocal, c_);
    device.scale(a_, c_);
    device.scale(b_, inverse_);
    rule.transport(device, inverse_, c_);
  }

 private:
  Tensor a_, b_, c_, inverse_;
  Function function_;
  Scalar parameter_;
};

// The paper's rebalancing: c = (|B| / |A|)^(exponent / 2), in spectral norms.
class Rebalancer {
 public:
  explicit Rebalancer(const RuleContext& context)
      // Between its turns the power is 0, so that every step is the same sequence of operations.
      : shift_(context, Function::ratio_power,
               context.scalars.add([every = context.settings.rebalance_every,
                                    exponent = context.settings.rebalance_exponent](Index step) {
                 return step % every == 0 ? exponent / 2 : 0;
               })),
        norm_a_(power_iteration(context, "rebalance_a", context.group.a.value)),
        norm_b_(power_iteration(context, "rebalance_b", context.group.b.value)) {}

  void operator()(Device& device, Rule& rule) const {
    const Tensor norm_a = norm_a_(device);
    shift_(device, rule, norm_a, norm_b_(device));
  }

 private:
  GaugeShift shift_;
  PowerIteration norm_a_, norm_b_;
};

// Under a rule that ignores the gauge, one factor can grow and the other shrink without bound,
// until a Gram matrix leaves fp32's range. This levels them first, by a power of two, which is
// exact.
class DriftGuard {
 public:
  static constexpr float kLargestRatio = 0x1p32F;

  explicit DriftGuard(const RuleContext& context)
      : shift_(context, Function::levelling_factor, kLargestRatio),
        a_(context.group.a.value),
        b_(context.group.b.value),
        norm_a_(context.scratch().take_scalars(a_.batch)),
        norm_b_(context.scratch().take_like(norm_a_)) {}

  void operator()(Device& device, Rule& rule) const {
    device.norms(norm_a_, a_);
    device.norms(norm_b_, b_);
    shift_(device, rule, norm_a_, norm_b_);
  }

 private:
  GaugeShift shift_;
  Tensor a_, b_, norm_a_, norm_b_;
};

}  // namespace loramuon
