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

    Tensor input() const { return gate_up.input; }
  };

  explicit FeedForward(const LayerPlace& place);

  Saved allocate(const ActivationAllocator& allocator) const;
  Residual forward(const Context& ctx, const Saved& saved, const Residual& x) const;
  void backward(const Context& ctx, const Saved& saved, const Tensor& d_x) const;
  Flops flops() const { return {gate_up.linear.flops_per_row() + down.linear.flops_per_row()}; }
  std::vector<Linear*> linears() { return {&gate_up.linear, &down.linear}; }

  InputProjection gate_up;
  OutputProjection down;

 private:
  Activate activation(const Context& ctx, const Saved& saved) const;

  const Architecture& shape_;
};

}  // namespace loramuon
