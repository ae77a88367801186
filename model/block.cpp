#include "model/block.h"

namespace loramuon {

// x: [rows, d_model]
Residual Block::forward(const Context& ctx, const Saved& saved, Residual x) const {
  // x + post_norm(out(attend(rope(qkv(norm(x))))))
  x = attention.forward(ctx, saved.attention, x);
  x = saved.output_rows.gather(ctx, x);
  // x + post_norm(down(act(gate(norm(x))) * up(norm(x))))
  return ffn.forward(saved.output_rows.context(ctx), saved.ffn, x);
}

Tensor Block::backward(const Context& ctx, const Saved& saved, Tensor d_x) const {
  ffn.backward(saved.output_rows.context(ctx), saved.ffn, d_x);
  d_x = saved.output_rows.scatter_add(ctx, d_x);
  attention.backward(ctx, saved.attention, d_x);
  return d_x;
}

Block::Block(ParameterStore& store, const Architecture& shape, Index layer,
             bool needs_input_gradient)
    : attention(store, fmt::format("blocks.{}", layer), shape, layer, needs_input_gradient),
      ffn(store, fmt::format("blocks.{}", layer), shape) {
  if (!shape.output_norms) return;
  // These are declared last, since checkpoints stack the optimizer's state in that order.
  attention.out.post_norm =
      Norm(store, fmt::format("blocks.{}.attention_out_norm", layer), shape.d_model, shape);
  ffn.down.post_norm =
      Norm(store, fmt::format("blocks.{}.mlp_out_norm", layer), shape.d_model, shape);
}

Block::Saved Block::allocate(const ActivationAllocator& allocator, Index output_rows) const {
  Saved saved{.attention = attention.allocate(allocator)};
  const ActivationAllocator for_ffn =
      output_rows > 0 ? allocator.with_rows(output_rows) : allocator;
  saved.ffn = ffn.allocate(for_ffn);
  if (output_rows > 0) {
    const Tensor& stream = saved.ffn.gate_up.input;
    saved.output_rows = {saved.attention.qkv.input, allocator.scratch.branch, stream,
                         for_ffn.recomputed.take(stream.cols)};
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
