// LoRA-RITE: a matrix preconditioner in the orthonormal basis of the other factor, with moments
// that follow that basis as it turns, and the mass that escapes it kept as a scalar.
#include <cmath>

#include "optim/rule.h"

namespace loramuon {
namespace {

// Gradients are scaled down to this norm, so that sums of their squares stay finite.
constexpr float kLargestGradientNorm = 1e15F;

// The update of one factor [count, m, k], given its companion [count, n, k].
class RiteSide {
 public:
  RiteSide(const RuleContext& context, const std::string& name, const Tensor& gradient,
           const Tensor& companion)
      : gradient_(gradient),
        companion_(companion),
        r_(context.scratch().take(gradient.batch, gradient.cols, gradient.cols)),
        turn_(context.scratch().take_like(r_)),
        moved_(context.scratch().take_like(r_)),
        square_(context.scratch().take_like(r_)),
        root_(context.scratch().take_like(r_)),
        basis_(context.scratch().take_like(companion)),
        whitened_(context.scratch().take_like(gradient)),
        spectra_(context.scratch().take(2 * gradient.batch, 1, gradient.cols)),
        first_(context.scratch().take_scalars(gradient.batch)),
        second_(context.scratch().take_like(first_)),
        old_basis_(context.keep(name + ".basis", companion)),
        m_(context.keep(name + ".first_moment", gradient)),
        v_(context.keep(name + ".second_moment", r_)),
        rho_(context.keep(name + ".escaped_mass", first_)),
        inverse_root_(context.scratch(), gradient.batch, gradient.cols),
        radius_(context.radius),
        beta_(static_cast<float>(context.settings.momentum)),
        damping_(context.damping) {
    if (const auto beta2 = context.settings.rite_beta2) {
      // The newest term's weight in a bias-corrected moving average.
      const auto weight = [beta = *beta2](Index step) {
        return (1 - beta) / (1 - std::pow(beta, static_cast<double>(step)));
      };
      new_weight_ = context.scalars.add(weight);
      old_weight_ = context.scalars.add([weight](Index step) { return 1 - weight(step); });
    }
  }

  void compute_step(Device& device) const {
    // B = U R, P = U^T U_old, G = grad R^-1
    device.run(ThinQr{basis_, r_, companion_, damping_});
    device.matmul(turn_, basis_.t(), old_basis_);
    device.copy(old_basis_, basis_);
    device.run(SolveTriangular{gradient_, r_});
    device.norms(first_, gradient_);
    device.map(first_, Function::clip_factor, first_, {}, kLargestGradientNorm);
    device.scale(gradient_, first_);

    // rho += d(V, P V P^T), V = P V P^T + G^T G / m
    device.matmul(square_, turn_, v_);
    device.matmul(moved_, square_, turn_.t());
    device.combine(rho_, old_weight_, rho_, old_weight_, escaped_mass(device));
    device.matmul(square_, gradient_.t(), gradient_, 1 / static_cast<float>(gradient_.rows));
    device.combine(v_, old_weight_, moved_, new_weight_, square_);

    // M = beta M P^T + (1 - beta) G (V + rho I)^(-1/2)
    device.combine(square_, 1, v_, 0, {}, rho_);
    inverse_root_(device, root_, square_);
    device.matmul(whitened_, gradient_, root_);
    device.matmul(whitened_, m_, turn_.t(), beta_, 1 - beta_);
    device.copy(m_, whitened_);

    // dA = -eta M R^-T
    device.combine(gradient_, radius_ * -1, m_);
    device.run(SolveTriangular{.x = gradient_, .r = r_, .transposed = true});
  }

 private:
  // The smaller of the largest drop among the sorted eigenvalues and the drop in trace.
  Tensor escaped_mass(Device& device) const {
    const Tensor drops = spectra_.slice_batch(0, v_.batch);
    const Tensor after = spectra_.slice_batch(v_.batch, v_.batch);
    device.copy(square_, v_);
    device.run(Eigenvalues{drops, square_});
    device.copy(square_, moved_);
    device.run(Eigenvalues{after, square_});
    device.combine(drops, 1, drops, -1, after);
    device.run(Reduce{first_, Reduction::maximum, drops});
    device.run(Reduce{second_, Reduction::sum, drops});
    device.map(first_, Function::floored_minimum, first_, second_);
    return first_;
  }

  Tensor gradient_, companion_;
  Tensor r_, turn_, moved_, square_, root_;  // [count, k, k]
  Tensor basis_, whitened_, spectra_, first_, second_;
  Tensor old_basis_, m_, v_, rho_;
  InverseRoot inverse_root_;
  Scalar radius_, old_weight_ = 1, new_weight_ = 1;
  float beta_, damping_;
};

class LoraRite final : public Rule {
 public:
  explicit LoraRite(const RuleContext& context)
      : side_a_(context, "a", context.group.a.gradient, context.group.b.value),
        side_b_(context, "b", context.group.b.gradient, context.group.a.value) {}

  void compute_step(Device& device) override {
    side_a_.compute_step(device);
    side_b_.compute_step(device);
  }
  // The state lives in orthonormal bases, which a scalar gauge leaves as they are.
  void transport(Device& /*device*/, Scalar /*for_a*/, Scalar /*for_b*/) override {}

 private:
  RiteSide side_a_, side_b_;
};

}  // namespace

std::unique_ptr<Rule> make_lora_rite(const RuleContext& context) {
  return std::make_unique<LoraRite>(context);
}

}  // namespace loramuon
