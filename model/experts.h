#pragma once

#include "model/sublayer.h"

namespace loramuon {

// A mixture of experts. A router chooses k of them for each token, and only those are computed:
//
//   x + the sum over the chosen e of weight_e down_e(act(gate_e(norm(x))) * up_e(norm(x)))
//
// The choices are sorted by expert, so that each expert's tokens make one GEMM.
class Experts {
 public:
  struct Saved {
    // A row for each token
    Tensor stream, normed;    // [rows, d_model]
    Tensor logits, d_logits;  // [rows, experts], fp32
    Routing routing;          // with offsets for two parts: see `for_each_part`
    // A row for each choice
    Tensor sorted;   // [k rows, d_model]: each of the experts' inputs and outputs in turn
    Tensor gate_up;  // [k rows, 2 ffn_dim]
    Tensor activated, d_activated;  // [k rows, ffn_dim]
    Tensor gate_up_hidden, down_hidden, d_log_weights, d_sorted;
    Index prefix = 0;

    Tensor input() const { return stream; }
  };

  explicit Experts(const LayerPlace& place);

  Saved allocate(const ActivationAllocator& allocator) const;
  Residual forward(const Context& ctx, const Saved& saved, const Residual& x) const;
  void backward(const Context& ctx, const Saved& saved, const Tensor& d_x) const;
  Flops flops() const;
  std::vector<Linear*> linears() { return {&gate_up_, &down_}; }

 private:
  // Some tokens, whose choices are sorted together.
  struct Part {
    Context tokens, choices;
    Route route;
  };
  void for_each_part(const Context& ctx, const Saved& saved, Callback<const Part&> take) const;
  void forward_part(const Part& part, const Saved& saved) const;
  void backward_part(const Part& part, const Saved& saved, const Tensor& d_x) const;
  void activate(const Part& part, const Saved& saved, bool leaves_derivatives) const;
  static void sum_choices(const Part& part, const Tensor& out, const Tensor& sorted);

  const Architecture& shape_;
  Norm norm_;
  const Parameter& router_;  // [experts, d_model]
  Linear gate_up_, down_;
};

}  // namespace loramuon
