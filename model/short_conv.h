#pragma once

#include "model/sublayer.h"

namespace loramuon {

// LFM2's mixer: x + out(C * conv(B * u)), where B, C, u = in(norm(x)).
class ShortConv {
 public:
  struct Saved {
    InputProjection::Saved in;    // its output is [rows, 3 d_model]
    Tensor bu, convolved, gated;  // [rows, d_model]
    OutputProjection::Saved out;
    Tensor d_in, d_gated, d_bu;
    PrefixGradient d_prefix;  // of `bu`

    Tensor input() const { return in.input; }
  };

  explicit ShortConv(const LayerPlace& place);

  Saved allocate(const ActivationAllocator& allocator) const;
  LayerCache allocate_cache(Arena& arena, const CacheSize& size) const;
  Residual forward(const Context& ctx, const Saved& saved, const Residual& x) const;
  void backward(const Context& ctx, const Saved& saved, const Tensor& d_x) const;
  Flops flops() const { return {in_.linear.flops_per_row() + out_.linear.flops_per_row()}; }
  std::vector<Linear*> linears() { return {&in_.linear, &out_.linear}; }

 private:
  void mix(const Context& ctx, const Saved& saved) const;

  InputProjection in_;
  const Parameter& kernel_;  // [d_model, taps]
  OutputProjection out_;
  Index layer_;
};

}  // namespace loramuon
