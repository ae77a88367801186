#include "model/delta_net.h"

namespace loramuon {

// The recurrence is cheap beside the GEMMs, so each micro-batch runs it over a shared prefix too.
Residual DeltaNet::forward(const Context& ctx, const Saved& saved, const Residual& x) const {
  in_.forward(ctx, saved.in, x);
  ctx.device.run(prepare(ctx.with_prefix(), saved, false));
  // gated = silu(z) * norm(heads)
  const Tensor normed = ctx.rows(saved.normed);
  out_norm_.forward(ctx, value_heads(normed), {value_heads(ctx.rows(saved.heads))});
  ctx.device.run(Activate{ctx.rows(saved.gated), z(ctx.rows(saved.in.output)), normed,
                          Nonlinearity::silu, true});
  return out_.forward(ctx, saved.out, ctx.rows(saved.in.input), ctx.rows(saved.gated));
}

// Computes q, k and v, and returns the operation that reads them. It can leave the derivatives of
// SiLU in `convolved`.
DeltaRule DeltaNet::prepare(const Context& all, const Saved& saved, bool leaves_derivatives) const {
  const Tensor projected = all.rows(saved.in.output);
  const Tensor mixed = all.rows(saved.mixed);
  const Tensor spans = all.rows(all.batch.spans);
  all.device.run(CausalConv{all.rows(saved.convolved), qkv(projected), kernel_.value, spans,
                            all.carried(layer_, &LayerCache::conv_states)});
  all.device.run(
      Activate{mixed, all.rows(saved.convolved), {}, Nonlinearity::silu, !leaves_derivatives});
  unit_norm_.forward(all, qk_heads(all.rows(saved.unit)), {qk_heads(mixed)});
  return {.out = all.rows(saved.heads),
          .in = rule_inputs(all.rows(saved.unit), mixed, projected),
          .rate = rate_.value,
          .bias = bias_.value,
          .spans = spans,
          .key_size = shape_.key_size,
          .carried = all.carried(layer_, &LayerCache::delta_states)};
}

DeltaRuleInputs DeltaNet::rule_inputs(const Tensor& qk, const Tensor& mixed,
                                      const Tensor& projected) const {
  const Index heads = shape_.value_heads;
  return {.query = qk.slice_cols(0, shape_.key_dim()),
          .key = qk.slice_cols(shape_.key_dim(), shape_.key_dim()),
          .value = mixed.slice_cols(2 * shape_.key_dim(), shape_.value_dim()),
          .b = projected.slice_cols(projected.cols - 2 * heads, heads),
          .a = projected.slice_cols(projected.cols - heads, heads)};
}

void DeltaNet::backward(const Context& ctx, const Saved& saved, const Tensor& d_x) const {
  const Context all = ctx.with_prefix();
  const Tensor d_in = all.rows(saved.d_in);
  const Tensor d_mixed = all.rows(saved.d_mixed);
  const Tensor d_heads = all.rows(saved.normed);
  output_backward(ctx, saved, d_x);
  zero_prefix_rows(ctx, d_heads);

  ctx.device.run(
      DeltaRuleBackward{rule_inputs(d_mixed, d_mixed, d_in), d_heads, prepare(all, saved, true)});
  unit_norm_.backward(all, qk_heads(d_mixed), qk_heads(d_mixed), qk_heads(all.rows(saved.mixed)));
  ctx.device.map(d_mixed, Function::product, d_mixed, all.rows(saved.convolved));
  ctx.device.run(CausalConvBackward{qkv(d_in), d_mixed, kernel_.value, all.rows(ctx.batch.spans)});

  saved.d_prefix.accumulate(ctx,
                            d_in.slice_cols(shape_.value_dim(), d_in.cols - shape_.value_dim()));
  in_.backward(ctx, saved.in, ctx.needs_input_gradient ? d_x : Tensor(), ctx.rows(d_in), 1);
}

// Sets z's part of `d_in`, and leaves the gradient of `heads` in `normed`.
void DeltaNet::output_backward(const Context& ctx, const Saved& saved, const Tensor& d_x) const {
  const Tensor heads = value_heads(ctx.rows(saved.heads));
  const Tensor normed = ctx.rows(saved.normed);
  const Tensor d_z = z(ctx.rows(saved.d_in));
  const Tensor d_gated = ctx.rows(saved.d_gated);
  // `d_z` and `normed` first get the derivatives of `gated`.
  out_norm_.forward(ctx, value_heads(normed), {heads});
  ctx.device.copy(d_z, z(ctx.rows(saved.in.output)));
  ctx.device.run(Activate{ctx.rows(saved.gated), d_z, normed, Nonlinearity::silu});
  out_.backward(ctx, saved.out, d_gated, d_x, ctx.rows(saved.gated));
  for (const Tensor& slope : {d_z, normed})
    ctx.device.map(slope, Function::product, slope, d_gated);
  out_norm_.backward(ctx, value_heads(normed), value_heads(normed), heads);
}

DeltaNet::DeltaNet(const LayerPlace& place)
    : shape_(place.shape.delta_net),
      in_(place, "attention_norm",
          {{place.name("delta.z"), shape_.value_dim()},
           {place.name("delta.qkv"), 2 * shape_.key_dim() + shape_.value_dim()},
           {place.name("delta.b"), shape_.value_heads},
           {place.name("delta.a"), shape_.value_heads}},
          false),
      kernel_(*place.store.add_fixed(place.name("delta.kernel.weight"),
                                     2 * shape_.key_dim() + shape_.value_dim(),
                                     place.shape.conv_taps)),
      rate_(*place.store.add_fixed(place.name("delta.rate"), 1, shape_.value_heads)),
      bias_(*place.store.add_fixed(place.name("delta.rate_bias"), 1, shape_.value_heads)),
      // The model adds 1e-6 to the sum of squares, where an RMSNorm adds to their mean.
      unit_norm_(Norm::without_gain(1e-6F / static_cast<float>(shape_.key_size))),
      out_norm_(place.norm("delta.out_norm", shape_.value_size)),
      out_(place, "delta.out", shape_.value_dim(), false),
      layer_(place.layer) {}

DeltaNet::Saved DeltaNet::allocate(const ActivationAllocator& allocator) const {
  return {.in = in_.allocate(allocator, allocator.block_input),
          .convolved = allocator.recomputed.take(kernel_.rows),
          .mixed = allocator.recomputed.take(kernel_.rows),
          .unit = allocator.recomputed.take(2 * shape_.key_dim()),
          .heads = allocator.saved.take(shape_.value_dim()),
          .normed = allocator.recomputed.take(shape_.value_dim()),
          .gated = allocator.recomputed.take(shape_.value_dim()),
          .out = out_.allocate(allocator),
          .d_in = allocator.gradient.take(in_.linear.outputs()),
          .d_mixed = allocator.gradient.take(kernel_.rows),
          .d_gated = allocator.gradient.take(shape_.value_dim()),
          .d_prefix = PrefixGradient(allocator, in_.linear.outputs() - shape_.value_dim())};
}

LayerCache DeltaNet::allocate_cache(Arena& arena, const CacheSize& size) const {
  return {.conv_states = arena.take(size.slots, kernel_.cols - 1, kernel_.rows),
          .delta_states =
              arena.take(size.slots, shape_.value_heads * shape_.key_size, shape_.value_size)};
}

// Each element of a state costs 6 FLOPs forward, and twice that backward.
Flops DeltaNet::flops() const {
  return {in_.linear.flops_per_row() + out_.linear.flops_per_row() +
          18 * static_cast<double>(shape_.key_size * shape_.value_dim())};
}

}  // namespace loramuon
