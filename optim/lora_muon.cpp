// LoRA-Muon, the paper's Algorithm 1: each factor takes half of a spectral step in W = A B^T.
#include "optim/matrix_functions.h"
#include "optim/rule.h"

namespace loramuon {
namespace {

class LoraMuon final : public FactorMomentumRule {
 public:
  explicit LoraMuon(const RuleContext& context)
      : FactorMomentumRule(context),
        grams_(context.scratch().take(2 * a_.batch, a_.cols, a_.cols)),
        roots_(context.scratch().take_like(grams_)),
        y_a_(context.scratch().take_like(a_)),
        y_b_(context.scratch().take_like(b_)),
        inverse_root_(context.scratch(), grams_.batch, a_.cols),
        msign_a_(context.scratch(), a_),
        msign_b_(context.scratch(), b_) {}

  void compute_step(Device& device) override {
    const Tensor m_a = momentum_a_.update(device);
    const Tensor m_b = momentum_b_.update(device);

    // R_A, R_B = (A^T A)^(-1/2), (B^T B)^(-1/2), in one stack
    device.matmul(half(grams_, 0), a_.t(), a_);
    device.matmul(half(grams_, 1), b_.t(), b_);
    if (damping_ > 0) device.add_to_diagonal(grams_, damping_);
    inverse_root_(device, roots_, grams_);
    const Tensor r_a = half(roots_, 0);
    const Tensor r_b = half(roots_, 1);

    // dA = -eta/2 msign(m_A R_B) R_B
    device.matmul(y_a_, m_a, r_b);
    msign_a_(device, y_a_, y_a_, radius_ * -0.5);
    device.matmul(delta_a_, y_a_, r_b);

    // dB = -eta/2 msign(m_B R_A) R_A
    device.matmul(y_b_, m_b, r_a);
    msign_b_(device, y_b_, y_b_, radius_ * -0.5);
    device.matmul(delta_b_, y_b_, r_a);
  }

 private:
  Tensor half(const Tensor& stack, Index which) const {
    return stack.slice_batch(which * a_.batch, a_.batch);
  }

  Tensor grams_, roots_, y_a_, y_b_;
  InverseRoot inverse_root_;
  MatrixSign msign_a_, msign_b_;
};

}  // namespace

std::unique_ptr<Rule> make_lora_muon(const RuleContext& context) {
  if (context.settings.curvature) return make_curved_lora_muon(context);
  return std::make_unique<LoraMuon>(context);
}

}  // namespace loramuon
