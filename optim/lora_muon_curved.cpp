// LoRA-Muon with curvature: PoLoRA's direction, sized as LoRA-Muon sizes its own, to half the
// radius in W for each factor. With no damping that step does not depend on the gauge.
#include "optim/curvature.h"

namespace loramuon {
namespace {

class CurvedLoraMuon final : public FactorMomentumRule {
 public:
  explicit CurvedLoraMuon(const RuleContext& context)
      : FactorMomentumRule(context),
        side_a_(context, "a", context.group.a),
        side_b_(context, "b", context.group.b),
        squares_(context.scratch().take(3 * a_.batch, a_.cols, a_.cols)),
        inverse_root_(context.scratch(), a_.batch, a_.cols),
        largest_(context.scratch(), a_.batch, a_.cols) {}

  void compute_step(Device& device) override {
    // C_B = B^T Q B + delta mean(Q) I
    const Tensor c_a = side_a_.weighted_gram(device);
    const Tensor c_b = side_b_.weighted_gram(device);
    device.add_to_diagonal(c_a, Scalar(side_a_.mean_weight(device)) * damping_);
    device.add_to_diagonal(c_b, Scalar(side_b_.mean_weight(device)) * damping_);
    side_a_.observe(device, c_b);
    side_b_.observe(device, c_a);

    side_a_.set_direction(device, momentum_a_.update(device));
    side_b_.set_direction(device, momentum_b_.update(device));
    set_size(device, delta_a_, b_);
    set_size(device, delta_b_, a_);
  }

 private:
  // dA = -eta/2 D / |D S|, where S = (B^T B + delta I)^(1/2)
  void set_size(Device& device, const Tensor& direction, const Tensor& other) const {
    const auto square = [&](Index which) {
      return squares_.slice_batch(which * a_.batch, a_.batch);
    };
    const Tensor first = square(0);
    const Tensor second = square(1);
    const Tensor third = square(2);
    device.matmul(first, other.t(), other);
    device.add_to_diagonal(first, damping_);
    device.copy(second, first);
    inverse_root_(device, third, second);
    device.matmul(second, first, third);  // S
    device.matmul(first, direction.t(), direction);
    device.matmul(third, first, second);
    device.matmul(first, second.t(), third);
    const Tensor factor = largest_(device, first);
    device.map(factor, Function::inverse_sqrt, factor);
    device.scale(factor, radius_ * -0.5);
    device.scale(direction, factor);
  }

  CurvedFactor side_a_, side_b_;
  Tensor squares_;
  InverseRoot inverse_root_;
  LargestEigenvalue largest_;
};

}  // namespace

std::unique_ptr<Rule> make_curved_lora_muon(const RuleContext& context) {
  return std::make_unique<CurvedLoraMuon>(context);
}

}  // namespace loramuon
