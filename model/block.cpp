#include "model/block.h"

namespace loramuon {

// x: [rows, d_model]
Residual Block::forward(const Context& ctx, const Saved& saved, Residual x) const {
  // In most models, x + out(attend(rope(qkv(norm(x)))))
  x = mixer.forward(ctx, saved.mixer, x);
  x = saved.output_rows.gather(ctx, x);
  const Context kept = saved.output_rows.context(ctx);
  // In most models, x + down(act(gate(norm(x))) * up(norm(x)))
  x = ffn.forward(kept, saved.ffn, x);
  // In most models, x
  return extra.forward(kept, saved.extra, x);
}

Tensor Block::backward(const Context& ctx, const Saved& saved, Tensor d_x) const {
  const Context kept = saved.output_rows.context(ctx);
  extra.backward(kept, saved.extra, d_x);
  ffn.backward(kept, saved.ffn, d_x);
  d_x = saved.output_rows.scatter_add(ctx, d_x);
  mixer.backward(ctx, saved.mixer, d_x);
  return d_x;
}

namespace {

Block::Mixer make_mixer(const LayerPlace& place) {
  const MixerKind kind = place.kind().mixer;
  if (kind == MixerKind::short_conv) return Block::Mixer(ShortConv(place));
  if (kind == MixerKind::delta_net) return Block::Mixer(DeltaNet(place));
  return Block::Mixer(Attention(place));
}

}  // namespace

Block::Block(const LayerPlace& place)
    : mixer(make_mixer(place)),
      ffn(place.kind().has_experts ? Ffn(Experts(place)) : Ffn(FeedForward(place))),
      extra(place.shape.per_layer_dim > 0 ? Extra(PerLayerInput(place)) : Extra(Identity())) {
  if (!place.shape.output_norms) return;
  // These are declared last, since checkpoints stack the optimizer's state in that order.
  mixer.as<Attention>().out.post_norm = place.norm("attention_out_norm", place.shape.d_model);
  ffn.as<FeedForward>().down.post_norm = place.norm("mlp_out_norm", place.shape.d_model);
}

Block::Saved Block::allocate(const ActivationAllocator& allocator, Index output_rows) const {
  const ActivationAllocator for_kept =
      output_rows > 0 ? allocator.at_output_rows(output_rows) : allocator;
  Saved saved{mixer.allocate(allocator), {}, ffn.allocate(for_kept), extra.allocate(for_kept)};
  if (output_rows > 0) {
    const Tensor stream = saved.ffn.input();
    saved.output_rows = {saved.mixer.input(), allocator.scratch.branch, stream,
                         for_kept.recomputed.take(stream.cols)};
  }
  return saved;
}

Residual OutputRows::gather(const Context& ctx, const Residual& x) const {
  if (!stream) return x;
  const Residual kept{context(ctx).rows(stream), context(ctx).rows(branch)};
  ctx.device.run(GatherRows{kept.stream, ctx.rows_with_prefix(all_stream), ctx.batch.output_rows});
  ctx.device.run(GatherRows{kept.branch, ctx.rows_with_prefix(all_branch), ctx.batch.output_rows});
  return kept;
}

Tensor OutputRows::scatter_add(const Context& ctx, const Tensor& d_kept) const {
  if (!stream) return d_kept;
  const Tensor d_x = ctx.rows(ctx.scratch.d_residual);
  ctx.device.combine(d_x, 0, {});  // `zero` cannot take padded rows
  ctx.device.run(
      ScatterAddRows{ctx.rows_with_prefix(ctx.scratch.d_residual), ctx.batch.output_rows, d_kept});
  return d_x;
}

}  // namespace loramuon
