// PoLoRA's direction (Ghosh, Parshakova and Gower, arXiv:2607.17620): a spectral step in a norm
// that weighs W's rows and columns by running estimates of their curvature, p and q.
#pragma once

#include "optim/rule.h"

namespace loramuon {

// One factor of a stack of pairs. It is written for A; for B, swap p with q.
class CurvedFactor {
 public:
  CurvedFactor(const RuleContext& context, const std::string& name, const Parameters& factor);

  // Sets P = diag(p / max p) + 1e-4 I. Returns A^T P A, for the caller to damp.
  Tensor weighted_gram(Device& device) const;
  // mean(P), as [count, 1, 1].
  Tensor mean_weight(Device& device) const;
  // Takes the damped Gram matrix C of the other factor, which it destroys, and the raw gradient:
  // p <- 0.99 p + 0.01 diag(grad C^-1 grad^T) / rank.
  void observe(Device& device, const Tensor& other_gram) const;
  // Replaces the gradient by D = P^(-1/2) msign(P^(-1/2) m C^(-1/2)) C^(-1/2).
  void set_direction(Device& device, const Tensor& momentum) const;

 private:
  // out = diag(weights) x
  static void weigh(Device& device, const Tensor& out, const Tensor& weights, const Tensor& x);

  Tensor value_, gradient_;
  Tensor curvature_, weights_, ones_;  // [count, 1, rows]
  Tensor work_, gram_, root_, scalars_, rank_ones_;
  Scalar start_;  // what is left of p's first value
  InverseRoot inverse_root_;
  MatrixSign msign_;
};

}  // namespace loramuon
