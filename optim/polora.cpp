// PoLoRA, by Ghosh, Parshakova and Gower (arXiv:2607.17620). B's step mirrors A's.
#include "optim/curvature.h"

namespace loramuon {
namespace {

class Polora final : public FactorMomentumRule {
 public:
  explicit Polora(const RuleContext& context)
      : FactorMomentumRule(context),
        side_a_(context, "a", context.group.a),
        side_b_(context, "b", context.group.b),
        gram_(context.scratch().take(a_.batch, a_.cols, a_.cols)),
        rho_(context.scratch().take_scalars(a_.batch)),
        number_(context.scratch().take_like(rho_)),
        largest_(context.scratch(), a_.batch, a_.cols) {}

  void compute_step(Device& device) override {
    // C_A = A^T P A and C_B = B^T Q B, damped; then p and q take in the raw gradients
    const Tensor c_a = damped(device, side_a_.weighted_gram(device));
    const Tensor c_b = damped(device, side_b_.weighted_gram(device));
    side_a_.observe(device, c_b);
    side_b_.observe(device, c_a);

    // D_A = P^(-1/2) msign(P^(-1/2) m_A C_B^(-1/2)) C_B^(-1/2)
    side_a_.set_direction(device, momentum_a_.update(device));
    side_b_.set_direction(device, momentum_b_.update(device));

    // dA = -eta / (|A| + |B|) D_A / |D_A|
    device.copy(rho_, spectral_norm(device, a_));
    device.combine(rho_, 1, rho_, 1, spectral_norm(device, b_));
    for (const Tensor& delta : {delta_a_, delta_b_}) {
      device.map(number_, Function::product, spectral_norm(device, delta), rho_);
      device.map(number_, Function::reciprocal, number_);
      device.scale(number_, radius_ * -1);
      device.scale(delta, number_);
    }
  }

 private:
  Tensor spectral_norm(Device& device, const Tensor& x) const {
    device.matmul(gram_, x.t(), x);
    const Tensor square = largest_(device, gram_);
    device.map(square, Function::square_root, square);
    return square;
  }

  // By max(1e-4 of the largest eigenvalue, 1e-12).
  Tensor damped(Device& device, const Tensor& gram) const {
    device.map(number_, Function::at_least, largest_(device, gram), {}, 1e-8F);
    device.add_to_diagonal(gram, Scalar(number_) * 1e-4);
    return gram;
  }

  CurvedFactor side_a_, side_b_;
  Tensor gram_, rho_, number_;
  LargestEigenvalue largest_;
};

}  // namespace

std::unique_ptr<Rule> make_polora(const RuleContext& context) {
  return std::make_unique<Polora>(context);
}

}  // namespace loramuon
