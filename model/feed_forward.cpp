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

// activated = act(gate) * up, which leaves its derivatives by gate and by up in their places.
Activate FeedForward::activation(const Context& ctx, const Saved& saved) const {
  const Tensor parts = ctx.rows(saved.gate_up.output).chunks(shape_.gated_mlp ? 2 : 1);
  const Tensor up = shape_.gated_mlp ? parts.matrix(1) : Tensor();
  return {ctx.rows(saved.activated), parts.matrix(0), up, shape_.nonlinearity};
}

Residual FeedForward::forward(const Context& ctx, const Saved& saved, const Residual& x) const {
  gate_up.forward(ctx, saved.gate_up, x);
  Activate activate = activation(ctx, saved);
  activate.keeps_inputs = ctx.recomputes();
  ctx.device.run(activate);
  return down.forward(ctx, saved.down, ctx.rows(saved.gate_up.input), activate.out);
}

void FeedForward::backward(const Context& ctx, const Saved& saved, const Tensor& d_x) const {
  const Tensor activated = ctx.rows(saved.activated);
  // d_gate_up = derivatives * d_activated, in the place of the derivatives
  const Tensor d_gate_up = ctx.rows(saved.gate_up.output);
  if (ctx.recomputes()) {
    // One pass does that, and turns d_activated back into activated.
    Activate again = activation(ctx, saved);
    again.d_out = activated;
    down.backward(ctx, saved.down, again.d_out, d_x, activated, [&] { ctx.device.run(again); });
  } else {
    const Tensor d_activated = ctx.rows(saved.d_activated);
    down.backward(ctx, saved.down, d_activated, d_x, activated);
    const Tensor derivatives = d_gate_up.chunks(shape_.gated_mlp ? 2 : 1);
    ctx.device.map(derivatives, Function::product, derivatives,
                   d_activated.repeat(derivatives.batch));
  }
  gate_up.backward(ctx, saved.gate_up, d_x, d_gate_up, shape_.residual_keep);
}

}  // namespace loramuon
