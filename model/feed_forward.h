#pragma once

#include "model/sublayer.h"

namespace loramuon {

// x + down(act(gate(norm(x))) * up(norm(x))), or with no gate x + down(act(up(norm(x)))).
class FeedForward {
 public:
  struct Saved {
    InputProjection::Saved gate_up;  // its output is [rows, ffn_dim] for each of the two
    Tensor activated, d_activated;   // [rows, ffn_dim]
    OutputProjection::Saved down;
  };

  FeedForward(ParameterStore& store, const std::string& block, const Architecture& shape);

  Saved allocate(const ActivationAllocator& allocator) const;
  Residual forward(const Context& ctx, const Saved& saved, const Residual& x) const;
  // Turns d_x [rows, d_model] from the gradient of the output into that of the input.
  void backward(const Context& ctx, const Saved& saved, const Tensor& d_x) const;
  Flops flops() const { return {gate_up.linear.flops_per_row() + down.linear.flops_per_row()}; }

  InputProjection gate_up;
  OutputProjection down;

 private:
  void activate(const Context& ctx, const Saved& saved, bool leaves_derivatives) const;

  const Architecture& shape_;
};

}  // namespace loramuon
