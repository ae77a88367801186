#include "model/short_conv.h"

namespace loramuon {
namespace {

// The thirds of the projection, or of its gradient.
struct ConvParts {
  explicit ConvParts(const Tensor& x)
      : b(x.chunks(3).matrix(0)), c(x.chunks(3).matrix(1)), u(x.chunks(3).matrix(2)) {}
  Tensor b, c, u;
};

}  // namespace

Residual ShortConv::forward(const Context& ctx, const Saved& saved, const Residual& x) const {
  in_.forward(ctx, saved.in, x);
  mix(ctx, saved);
  return out_.forward(ctx, saved.out, ctx.rows(saved.in.input), ctx.rows(saved.gated));
}

// gated = C * conv(B * u). The convolution reaches back into a shared prefix.
void ShortConv::mix(const Context& ctx, const Saved& saved) const {
  const Context all = ctx.with_prefix();
  const ConvParts parts(all.rows(saved.in.output));
  ctx.device.map(all.rows(saved.bu), Function::product, parts.b, parts.u);
  ctx.device.run(CausalConv{all.rows(saved.convolved), all.rows(saved.bu), kernel_.value,
                            all.rows(ctx.batch.spans),
                            ctx.carried(layer_, &LayerCache::conv_states)});
  ctx.device.map(ctx.rows(saved.gated), Function::product, ctx.rows(parts.c),
                 ctx.rows(saved.convolved));
}

void ShortConv::backward(const Context& ctx, const Saved& saved, const Tensor& d_x) const {
  const auto multiply = [&](const Tensor& out, const Tensor& a, const Tensor& b) {
    ctx.device.map(ctx.rows(out), Function::product, ctx.rows(a), ctx.rows(b));
  };
  const Context all = ctx.with_prefix();
  const ConvParts parts(saved.in.output);
  const ConvParts d_parts(saved.d_in);
  if (ctx.recomputes()) mix(ctx, saved);
  out_.backward(ctx, saved.out, ctx.rows(saved.d_gated), d_x, ctx.rows(saved.gated));

  // d_C = d_gated * convolved, and d_convolved = d_gated * C
  const Tensor& d_convolved = saved.d_gated;
  multiply(d_parts.c, saved.d_gated, saved.convolved);
  multiply(d_convolved, saved.d_gated, parts.c);
  zero_prefix_rows(ctx, d_convolved);
  ctx.device.run(CausalConvBackward{all.rows(saved.d_bu), all.rows(d_convolved), kernel_.value,
                                    all.rows(ctx.batch.spans)});
  saved.d_prefix.accumulate(ctx, saved.d_bu);
  // d_B = d_bu * u, and d_u = d_bu * B
  multiply(d_parts.b, saved.d_bu, parts.u);
  multiply(d_parts.u, saved.d_bu, parts.b);
  in_.backward(ctx, saved.in, ctx.needs_input_gradient ? d_x : Tensor(), ctx.rows(saved.d_in), 1);
}

ShortConv::ShortConv(const LayerPlace& place)
    : in_(place, "attention_norm", {{place.name("conv.in"), 3 * place.shape.d_model, 3}}, false),
      kernel_(*place.store.add_fixed(place.name("conv.kernel.weight"), place.shape.d_model,
                                     place.shape.conv_taps)),
      out_(place, "conv.out", place.shape.d_model, false),
      layer_(place.layer) {}

ShortConv::Saved ShortConv::allocate(const ActivationAllocator& allocator) const {
  const Index d_model = kernel_.rows;
  return {.in = in_.allocate(allocator, allocator.block_input),
          .bu = allocator.recomputed.take(d_model),
          .convolved = allocator.recomputed.take(d_model),
          .gated = allocator.recomputed.take(d_model),
          .out = out_.allocate(allocator),
          .d_in = allocator.gradient.take(3 * d_model),
          .d_gated = allocator.gradient.take(d_model),
          .d_bu = allocator.gradient.take(d_model),
          .d_prefix = PrefixGradient(allocator, d_model)};
}

LayerCache ShortConv::allocate_cache(Arena& arena, const CacheSize& size) const {
  return {.conv_states = arena.take(size.slots, kernel_.cols - 1, kernel_.rows)};
}

}  // namespace loramuon
