#pragma once

#include "model/sublayer.h"

namespace loramuon {

// Gated DeltaNet, the mixer of Qwen3.5. It keeps a state of a fixed size in place of a KV cache.
//
//   z, qkv, b, a = in(norm(x))
//   q, k, v = silu(conv(qkv)), with each head of q and k normalized
//   x + out(silu(z) * norm(delta_rule(q, k, v, b, a)))
class DeltaNet {
 public:
  struct Saved {
    InputProjection::Saved in;
    Tensor convolved, mixed;      // [rows, 2 key_dim + value_dim]: before and after SiLU
    Tensor unit;                  // [rows, 2 key_dim]: q and k, normalized
    Tensor heads, normed, gated;  // [rows, value_dim]
    OutputProjection::Saved out;
    Tensor d_in, d_mixed, d_gated;
    PrefixGradient d_prefix;  // of qkv, b and a

    Tensor input() const { return in.input; }
  };

  explicit DeltaNet(const LayerPlace& place);

  Saved allocate(const ActivationAllocator& allocator) const;
  LayerCache allocate_cache(Arena& arena, const CacheSize& size) const;
  Residual forward(const Context& ctx, const Saved& saved, const Residual& x) const;
  void backward(const Context& ctx, const Saved& saved, const Tensor& d_x) const;
  Flops flops() const;
  std::vector<Linear*> linears() { return {&in_.linear, &out_.linear}; }

 private:
  DeltaRule prepare(const Context& all, const Saved& saved, bool leaves_derivatives) const;
  void output_backward(const Context& ctx, const Saved& saved, const Tensor& d_x) const;
  DeltaRuleInputs rule_inputs(const Tensor& qk, const Tensor& mixed, const Tensor& projected) const;

  // Parts of the projection, or of its gradient.
  Tensor z(const Tensor& x) const { return x.slice_cols(0, shape_.value_dim()); }
  Tensor qkv(const Tensor& x) const { return x.slice_cols(shape_.value_dim(), kernel_.rows); }
  // [heads, rows, head size]
  Tensor qk_heads(const Tensor& x) const {
    return x.slice_cols(0, 2 * shape_.key_dim()).chunks(2 * shape_.key_heads);
  }
  Tensor value_heads(const Tensor& x) const { return x.chunks(shape_.value_heads); }

  DeltaNetShape shape_;
  InputProjection in_;
  const Parameter& kernel_;  // [2 key_dim + value_dim, taps]
  const Parameter& rate_;    // [1, value_heads]: -exp(A_log)
  const Parameter& bias_;    // [1, value_heads]
  Norm unit_norm_, out_norm_;
  OutputProjection out_;
  Index layer_;
};

}  // namespace loramuon
