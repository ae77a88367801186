// Muon: steepest descent under the spectral norm, W -= lr sqrt(out / in) msign(momentum).
#include <cmath>

#include "optim/matrix_functions.h"
#include "optim/rule.h"

namespace loramuon {
namespace {

class Muon {
 public:
  Muon(const RuleContext& context, const std::string& name, const Tensor& gradient)
      : delta_(gradient),
        momentum_(context, name, gradient),
        radius_(context.lr *
                std::sqrt(static_cast<double>(gradient.rows) / static_cast<double>(gradient.cols))),
        ranks_(context.group.role == Role::factors ? nullptr : context.collectives),
        msign_(context.scratch(), own_share(gradient)) {}

  void compute_step(Device& device) const {
    const Tensor direction = own_share(momentum_.update(device));
    if (direction.batch > 0) msign_(device, own_share(delta_), direction, radius_ * -1);
    for (Index rank = 0; ranks_ != nullptr && rank < ranks_->size(); ++rank) {
      if (share(delta_, rank).batch > 0) ranks_->broadcast(share(delta_, rank), rank);
    }
  }

  void rescale(Device& device, Scalar factor) const { momentum_.rescale(device, factor); }

 private:
  // Dense matrices are costly to orthogonalize, so each rank takes a part of the stack.
  Tensor share(const Tensor& stack, Index rank) const {
    const Share part = share_of(stack.batch, rank, ranks_->size());
    return stack.slice_batch(part.begin, part.count);
  }
  Tensor own_share(const Tensor& stack) const {
    return ranks_ != nullptr ? share(stack, ranks_->rank()) : stack;
  }

  Tensor delta_;
  Momentum momentum_;
  Scalar radius_;
  Collectives* ranks_;
  MatrixSign msign_;
};

}  // namespace

std::unique_ptr<Rule> make_muon(const RuleContext& context) {
  return std::make_unique<MatrixWise<Muon>>(context);
}

}  // namespace loramuon
