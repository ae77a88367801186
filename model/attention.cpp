#include "model/attention.h"

#include <cmath>

namespace loramuon {
namespace {

std::vector<Linear::Output> query_key_value(const std::string& name, const Architecture& shape) {
  if (shape.fused_qkv)
    return {{name + ".qkv", shape.query_dim() + 2 * shape.kv_dim(), shape.qkv_parts}};
  return {{name + ".query", shape.query_dim()},
          {name + ".key", shape.kv_dim()},
          {name + ".value", shape.kv_dim()}};
}

// A QK-norm with no gain is a part of the Rotate operation, and so the identity here.
Norm head_norm(ParameterStore& store, const std::string& name, const Architecture& shape) {
  return shape.query_key_norm == QueryKeyNorm::with_gain ? Norm(store, name, shape.head_size, shape)
                                                         : Norm();
}

}  // namespace

Attention::Attention(ParameterStore& store, const std::string& block, const Architecture& shape,
                     Index layer, bool needs_input_gradient)
    : qkv(store, block + ".attention_norm", shape, query_key_value(block + ".attention", shape),
          shape.qkv_bias),
      query_norm(head_norm(store, block + ".attention.query_norm", shape)),
      key_norm(head_norm(store, block + ".attention.key_norm", shape)),
      out(store, block + ".attention.output", shape, shape.query_dim(), shape.output_bias),
      shape_(shape),
      layer_(layer),
      kind_(shape.kind_of(layer)),
      needs_input_gradient_(needs_input_gradient) {}

Attention::Saved Attention::allocate(const ActivationAllocator& allocator) const {
  allocator.begin_sublayer();
  Saved saved{.qkv = qkv.allocate(allocator, allocator.block_input)};
  // RoPE alone works in place. A norm's input must stay, for its backward pass.
  saved.rotated = queries_and_keys(saved.qkv.output);
  if (shape_.query_key_norm != QueryKeyNorm::none)
    saved.rotated = allocator.recomputed.take(saved.rotated.cols);
  saved.heads = allocator.saved.take(shape_.query_dim());
  saved.logsumexp = allocator.saved.take(shape_.heads, DType::f32);
  saved.out = out.allocate(allocator);
  saved.d_qkv = allocator.gradient.take(saved.qkv.output.cols);
  saved.d_heads = allocator.gradient.take(shape_.query_dim());
  if (allocator.prefix > 0)
    saved.d_prefix = allocator.saved.arena->take(allocator.prefix, 2 * shape_.kv_dim());
  if (const Index length = allocator.saved_softmax_length; length > 0) {
    const Index tiles =
        ceil_div(allocator.saved.rows, length) * ceil_div(length, Attend::kSoftmaxTile);
    saved.softmax =
        allocator.saved.arena->take(tiles * shape_.heads, Attend::kSoftmaxTile * length);
  }
  return saved;
}

Residual Attention::forward(const Context& ctx, const Saved& saved, const Residual& x) const {
  // q, k, v = norm(x) W^T
  if (saved.token_table != nullptr) {
    saved.token_table->forward(ctx, ctx.rows(saved.qkv.output));
  } else {
    qkv.forward(ctx, saved.qkv, x);
  }
  rotate(ctx, saved);
  // heads = softmax(scale q k^T) v
  ctx.device.run(with_cache(ctx, attend_operation(ctx, saved)));
  return out.forward(ctx, saved.out, ctx.rows(saved.qkv.input), ctx.rows(saved.heads));
}

void Attention::backward(const Context& ctx, const Saved& saved, const Tensor& d_x) const {
  const Tensor d_heads = ctx.rows(saved.d_heads);
  const Tensor d_qkv = ctx.rows(saved.d_qkv);
  out.backward(ctx, saved.out, d_heads, d_x, ctx.rows(saved.heads));

  if (ctx.recomputes() && shape_.query_key_norm != QueryKeyNorm::none) rotate(ctx, saved);
  const Tensor d_all = ctx.rows_with_prefix(saved.d_qkv);  // the prefix's keys are seen too
  ctx.device.run(AttendBackward{queries(d_qkv), keys(d_all), values(d_all), d_heads,
                                attend_operation(ctx, saved)});
  sum_prefix_gradients(ctx, saved);
  rotate_backward(ctx, saved);

  if (saved.token_table != nullptr)
    return saved.token_table->backward(ctx, d_x, d_qkv, shape_.residual_keep);
  qkv.backward(ctx, saved.qkv, needs_input_gradient_ ? d_x : Tensor(), d_qkv, shape_.residual_keep);
}

// q, k = rope(norm(q)), rope(norm(k)), for each head
void Attention::rotate(const Context& ctx, const Saved& saved) const {
  // What a norm gives may not have lasted, so then the prefix's keys are made again too.
  const bool has_norm = shape_.query_key_norm != QueryKeyNorm::none;
  const Context here = has_norm ? ctx.at_rows(0, ctx.first_row + ctx.row_count) : ctx;
  const Tensor raw = queries_and_keys(here.rows(saved.qkv.output));
  const Tensor rotated = here.rows(saved.rotated);
  query_norm.forward(ctx, by_head(queries(rotated)), {by_head(queries(raw))});
  key_norm.forward(ctx, by_head(keys(rotated)), {by_head(keys(raw))});
  const bool normalizes = shape_.query_key_norm == QueryKeyNorm::plain;
  if (const Tensor table = rope_table(ctx)) {
    ctx.device.run(Rotate{rotated, normalizes ? raw : rotated, table,
                          here.rows(ctx.batch.positions), shape_.head_size, normalizes,
                          shape_.norm_epsilon});
  }
}

// In place, in `d_qkv`.
void Attention::rotate_backward(const Context& ctx, const Saved& saved) const {
  const Tensor raw = queries_and_keys(ctx.rows(saved.qkv.output));
  const Tensor d_raw = queries_and_keys(ctx.rows(saved.d_qkv));
  const bool normalizes = shape_.query_key_norm == QueryKeyNorm::plain;
  if (const Tensor table = rope_table(ctx)) {
    ctx.device.run(RotateBackward{d_raw, normalizes ? raw : d_raw, table,
                                  ctx.rows(ctx.batch.positions), shape_.head_size, normalizes,
                                  shape_.norm_epsilon});
  }
  query_norm.backward(ctx, by_head(queries(d_raw)), by_head(queries(d_raw)), by_head(queries(raw)));
  key_norm.backward(ctx, by_head(keys(d_raw)), by_head(keys(d_raw)), by_head(keys(raw)));
}

// Absent if this layer does not rotate.
Tensor Attention::rope_table(const Context& ctx) const {
  if (!kind_.rotates) return {};
  return kind_.window > 0 && ctx.local_rope_table ? ctx.local_rope_table : ctx.rope_table;
}

Attend Attention::attend_operation(const Context& ctx, const Saved& saved) const {
  const double scale =
      shape_.score_scale > 0 ? shape_.score_scale : 1 / std::sqrt(shape_.head_size);
  return {.out = ctx.rows(saved.heads),
          .logsumexp = ctx.rows(saved.logsumexp),
          .in = {.query = queries(ctx.rows(saved.rotated)),
                 .key = keys(ctx.rows_with_prefix(saved.rotated)),
                 .value = values(ctx.rows_with_prefix(saved.qkv.output)),
                 .spans = ctx.rows(ctx.batch.spans),
                 .head_size = shape_.head_size,
                 .scale = static_cast<float>(scale),
                 .window = kind_.window,
                 .precision = ctx.precision},
          .saved_softmax = saved.softmax};
}

// In generation the new keys and values join the cache, and the queries attend to that.
Attend Attention::with_cache(const Context& ctx, Attend attend) const {
  if (ctx.cache == nullptr) return attend;
  AttentionInputs& in = attend.in;
  in.key_rows = ctx.batch.cache_rows;
  ctx.device.run(SetRows{ctx.cache->keys(layer_), in.key_rows, in.key});
  ctx.device.run(SetRows{ctx.cache->values(layer_), in.key_rows, in.value});
  in.key = ctx.cache->keys(layer_);
  in.value = ctx.cache->values(layer_);
  return attend;
}

// A shared prefix has no targets, so its whole gradient comes through its keys and values. Each
// micro-batch adds its part to `d_prefix`, and the last one takes the sum on.
void Attention::sum_prefix_gradients(const Context& ctx, const Saved& saved) const {
  const Tensor& sum = saved.d_prefix;
  if (!sum) return;
  const Tensor part = saved.d_qkv.first_rows(sum.rows).slice_cols(shape_.query_dim(), sum.cols);
  if (ctx.batch.first) return ctx.device.copy(sum, part);
  ctx.device.combine(ctx.batch.last ? part : sum, 1, part, 1, sum);
}

// A score costs two GEMMs forward and four backward, of 2 FLOPs for each element of the heads.
Flops Attention::flops() const {
  return {.row = qkv.linear.flops_per_row() + out.linear.flops_per_row(),
          .score = 12 * static_cast<double>(shape_.query_dim())};
}

}  // namespace loramuon
