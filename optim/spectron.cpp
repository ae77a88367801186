// Spectron: orthogonalized factor steps, of a radius that keeps the step in W within eta.
#include "optim/matrix_functions.h"
#include "optim/rule.h"

namespace loramuon {
namespace {

class Spectron final : public FactorMomentumRule {
 public:
  explicit Spectron(const RuleContext& context)
      : FactorMomentumRule(context),
        rho_(context.scratch().take_scalars(a_.batch)),
        norm_a_(power_iteration(context, "a", a_)),
        norm_b_(power_iteration(context, "b", b_)),
        msign_a_(context.scratch(), a_),
        msign_b_(context.scratch(), b_) {}

  void compute_step(Device& device) override {
    const Tensor m_a = momentum_a_.update(device);
    const Tensor m_b = momentum_b_.update(device);

    // rho^2 + (|A| + |B|) rho = eta
    device.map(rho_, Function::quadratic_root, norm_a_(device), norm_b_(device), radius_);

    msign_a_(device, delta_a_, m_a, Scalar(rho_) * -1);
    msign_b_(device, delta_b_, m_b, Scalar(rho_) * -1);
  }

 private:
  Tensor rho_;
  PowerIteration norm_a_, norm_b_;
  MatrixSign msign_a_, msign_b_;
};

}  // namespace

std::unique_ptr<Rule> make_spectron(const RuleContext& context) {
  return std::make_unique<Spectron>(context);
}

}  // namespace loramuon
