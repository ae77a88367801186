// Simplified LoRA-RITE: LoRA-Muon's step, reached by QR and triangular solves.
#include "optim/rule.h"

namespace loramuon {
namespace {

class LoraRiteSimple final : public FactorMomentumRule {
 public:
  explicit LoraRiteSimple(const RuleContext& context)
      : FactorMomentumRule(context),
        q_a_(context.scratch().take_like(a_)),
        q_b_(context.scratch().take_like(b_)),
        r_a_(context.scratch().take(a_.batch, a_.cols, a_.cols)),
        r_b_(context.scratch().take_like(r_a_)),
        msign_a_(context.scratch(), a_),
        msign_b_(context.scratch(), b_) {}

  void compute_step(Device& device) override {
    device.copy(delta_a_, momentum_a_.update(device));
    device.copy(delta_b_, momentum_b_.update(device));
    device.run(ThinQr{q_a_, r_a_, a_, damping_});
    device.run(ThinQr{q_b_, r_b_, b_, damping_});

    // dA = -eta/2 msign(m_A R_B^-1) R_B^-T
    device.run(SolveTriangular{delta_a_, r_b_});
    msign_a_(device, delta_a_, delta_a_, radius_ * -0.5);
    device.run(SolveTriangular{.x = delta_a_, .r = r_b_, .transposed = true});

    // dB = -eta/2 msign(m_B R_A^-1) R_A^-T
    device.run(SolveTriangular{delta_b_, r_a_});
    msign_b_(device, delta_b_, delta_b_, radius_ * -0.5);
    device.run(SolveTriangular{.x = delta_b_, .r = r_a_, .transposed = true});
  }

 private:
  Tensor q_a_, q_b_, r_a_, r_b_;
  MatrixSign msign_a_, msign_b_;
};

}  // namespace

std::unique_ptr<Rule> make_lora_rite_simple(const RuleContext& context) {
  return std::make_unique<LoraRiteSimple>(context);
}

}  // namespace loramuon
