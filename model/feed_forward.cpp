#include "model/feed_forward.h"

namespace loramuon {
namespace {

std::vector<Linear::Output> gate_and_up(const std::string& name, const Architecture& shape) {
  if (shape.fused_gate) return {{name + ".gate_up", 2 * shape.ffn_dim, 2}};
  if (shape.gated_mlp) return {{name + ".gate", shape.ffn_dim}, {name + ".up", shape.ffn_dim}};
  return {{name + ".up", shape.ffn_dim}};
}

}  // namespace

FeedForward::FeedForward(ParameterStore& store, const std::string& block, const Architecture& shape)
    : gate_up(store, block + ".mlp_norm", shape, gate_and_up(block + ".mlp", shape),
              shape.mlp_bias),
      down(store, block + ".mlp.down", shape, shape.ffn_dim, shape.mlp_bias),
      shape_(shape) {}

FeedForward::Saved FeedForward::allocate(const ActivationAllocator& allocator) const {
  allocator.begin_sublayer();
  return {.gate_up = gate_up.allocate(allocator, allocator.saved),
          .activated = allocator.recomputed.take(shape_.ffn_dim),
          .d_activated = allocator.gradient.take(shape_.ffn_dim),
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
