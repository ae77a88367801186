#pragma once

#include "optim/rule.h"

namespace loramuon {

// Scalar gauge rebalancing: A <- c A and B <- B / c, with c = (|B| / |A|)^(exponent / 2).
class Rebalancer {
 public:
  explicit Rebalancer(const RuleContext& context)
      : a_(context.group.a.value),
        b_(context.group.b.value),
        c_(context.scratch().take_scalars(a_.batch)),
        inverse_(context.scratch().take_like(c_)),
        norm_a_(power_iteration(context, "rebalance_a", a_)),
        norm_b_(power_iteration(context, "rebalance_b", b_)),
        // Between its turns the power is 0, so that every step is the same sequence of operations.
        power_(context.scalars.add([every = context.settings.rebalance_every,
                                    exponent = context.settings.rebalance_exponent](Index step) {
          return step % every == 0 ? exponent / 2 : 0;
        })) {}

  void operator()(Device& device, Rule& rule) const {
    const Tensor norm_a = norm_a_(device);
    device.map(c_, Function::ratio_power, norm_b_(device), norm_a, power_);
    device.map(inverse_, Function::reciprocal, c_);
    device.scale(a_, c_);
    device.scale(b_, inverse_);
    rule.transport(device, inverse_, c_);
  }

 private:
  Tensor a_, b_, c_, inverse_;
  PowerIteration norm_a_, norm_b_;
  Scalar power_;
};

}  // namespace loramuon
