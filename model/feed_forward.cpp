#include "model/feed_forward.h"

namespace loramuon {
namespace {

Index ffn_dim_of(const LayerPlace& place) {
  return place.shape.ffn_dim * place.kind().ffn_multiple;
}

std::vector<Linear::Output> gate_and_up(const LayerPlace& place) {
  const Index size = ffn_dim_of(place);
  if (place.shape.fused_gate) return {{place.name("mlp.gate_up"), 2 * size, 2}};
  if (place.shape.gated_mlp) return {{place.name("mlp.gate"), size}, {place.name("mlp.up"), size}};
  return {{place.name("mlp.up"), size}};
}

}  // namespace

FeedForward::FeedForward(const LayerPlace& place)
    : gate_up(place, "mlp_norm", gate_and_up(place), place.shape.mlp_bias),
      down(place, "mlp.down", ffn_dim_of(place), place.shape.mlp_bias),
      shape_(place.shape) {}

FeedForward::Saved FeedForward::allocate(const ActivationAllocator& allocator) const {
  return {.gate_up = gate_up.allocate(allocator, allocator.saved),
          .activated = allocator.recomputed.take(down.linear.inputs()),
          .d_activated = allocator.gradient.take(down.linear.inputs()),
          .down = down.allocate(allocator)};
}

// activated = act(gate) * up. It can leave its derivatives by gate and by up in their places.
void FeedForward::activate(const Context& ctx, const Saved& saved, bool leaves_derivatives) const {
  const Tensor parts = ctx.rows(saved.gate_up.output).chunks(shape_.gated_mlp ? 2 : 1);
  const Tensor up = shape_.gated_mlp ? parts.matrix(1) : Tensor();
  ctx.device.run(Activate{ctx.rows(saved.activated), parts.matrix(0), up, shape_.nonlinearity,
                          !leaves_derivatives});
}

Residual FeedForward::forward(const Context& ctx, const Saved& saved, const Residual& x) const {
  gate_up.forward(ctx, saved.gate_up, x);
  activate(ctx, saved, !ctx.recomputes());
  return down.forward(ctx, saved.down, ctx.rows(saved.gate_up.input), ctx.rows(saved.activated));
}

void FeedForward::backward(const Context& ctx, const Saved& saved, const Tensor& d_x) const {
  if (ctx.recomputes()) activate(ctx, saved, true);
  const Tensor d_activated = ctx.rows(saved.d_activated);
  down.backward(ctx, saved.down, d_activated, d_x, ctx.rows(saved.activated));

  // d_gate_up = derivatives * d_activated, in the place of the derivatives
  const Tensor d_gate_up = ctx.rows(saved.gate_up.output);
  const Tensor derivatives = d_gate_up.chunks(shape_.gated_mlp ? 2 : 1);
  ctx.device.map(derivatives, Function::product, derivatives,
                 d_activated.repeat(derivatives.batch));
  gate_up.backward(ctx, saved.gate_up, d_x, d_gate_up, shape_.residual_keep);
}

}  // namespace loramuon
