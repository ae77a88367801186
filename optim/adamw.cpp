// AdamW: each element steps by its average gradient over its root mean square.
#include <cmath>

#include "optim/rule.h"

namespace loramuon {
namespace {

class AdamW {
 public:
  AdamW(const RuleContext& context, const std::string& name, const Tensor& gradient) {
    const OptimizerSettings& settings = context.settings;
    const auto bias_correction = [](double beta, Index step) {
      return 1 / (1 - std::pow(beta, static_cast<double>(step)));
    };
    step_ = {gradient,
             context.keep(name + ".first_moment", gradient),
             context.keep(name + ".second_moment", gradient),
             static_cast<float>(settings.beta1),
             static_cast<float>(settings.beta2),
             static_cast<float>(settings.epsilon),
             context.scalars.add([=, rate = context.rate, beta = settings.beta1](Index step) {
               return -rate(step) * bias_correction(beta, step);
             }),
             context.scalars.add(
                 [=, beta = settings.beta2](Index step) { return bias_correction(beta, step); })};
  }

  void compute_step(Device& device) const { device.run(step_); }

  void rescale(Device& device, Scalar factor) const {
    device.scale(step_.first_moment, factor);
    device.scale(step_.second_moment, factor);  // twice: it holds squares
    device.scale(step_.second_moment, factor);
  }

 private:
  AdamStep step_{};
};

}  // namespace

std::unique_ptr<Rule> make_adamw(const RuleContext& context) {
  return std::make_unique<MatrixWise<AdamW>>(context);
}

}  // namespace loramuon
