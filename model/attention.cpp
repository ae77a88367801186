#include "model/attention.h"

#include <cmath>

namespace loramuon {
namespace {

std::vector<Linear::Output> query_key_value(const LayerPlace& place) {
  const Architecture& shape = place.shape;
  const Index query_dim = shape.heads * shape.head_size_of(place.layer);
  const Index kv_dim = shape.kv_heads * shape.head_size_of(place.layer);
  if (shape.fused_qkv)
    return {{place.name("attention.qkv"), query_dim + 2 * kv_dim, shape.qkv_parts}};
  const Linear::Output query{place.name("attention.query"),
                             (shape.gated_attention ? 2 : 1) * query_dim};
  if (place.kind().kv_source >= 0) return {query};
  return {query, {place.name("attention.key"), kv_dim}, {place.name("attention.value"), kv_dim}};
}

// A QK-norm with no gain is a part of the Rotate operation, and so the identity here.
Norm head_norm(const LayerPlace& place, std::string_view name) {
  const bool has_gain = place.shape.query_key_norm == QueryKeyNorm::with_gain;
  return has_gain ? place.norm(name, place.shape.head_size_of(place.layer)) : Norm();
}

Index last_user_of_kv(const LayerPlace& place) {
  const Index source = place.kind().kv_source >= 0 ? place.kind().kv_source : place.layer;
  Index user = place.shape.layers - 1;
  while (user >= 0 && place.shape.kind_of(user).kv_source != source) --user;
  return user;
}

}  // namespace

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
  if (saved.gate) {
    // gated = sigmoid(gate) * heads
    ctx.device.copy(by_head(ctx.rows(saved.gate)), gates(ctx.rows(saved.qkv.output)));
    ctx.device.run(Activate{ctx.rows(saved.gated), ctx.rows(saved.gate), ctx.rows(saved.heads),
                            Nonlinearity::sigmoid, true});
  }
  return out.forward(ctx, saved.out, ctx.rows(saved.qkv.input), ctx.rows(saved.gated));
}

void Attention::backward(const Context& ctx, const Saved& saved, const Tensor& d_x) const {
  output_backward(ctx, saved, d_x);

  if (ctx.recomputes() && shape_.query_key_norm != QueryKeyNorm::none) rotate(ctx, saved);
  const Tensor d_query = queries_and_keys(ctx.rows(saved.d_qkv)).slice_cols(0, query_dim());
  const Tensor d_all = ctx.rows_with_prefix(saved.d_qkv);  // the prefix's keys are seen too
  Attend attend = attend_operation(ctx, saved);
  if (ctx.weight_precision == Precision::int8) attend.in.precision = Precision::int8;
  ctx.device.run(
      AttendBackward{d_query, keys(d_all), values(d_all), ctx.rows(saved.d_heads), attend});
  sum_kv_gradients(ctx, saved);
  rotate_backward(ctx, saved);

  const Tensor d_qkv = ctx.rows(saved.d_qkv).slice_cols(0, qkv.linear.outputs());
  if (saved.gate) ctx.device.copy(gates(d_qkv), by_head(ctx.rows(saved.gate)));
  if (saved.token_table != nullptr)
    return saved.token_table->backward(ctx, d_x, d_qkv, shape_.residual_keep);
  qkv.backward(ctx, saved.qkv, ctx.needs_input_gradient ? d_x : Tensor(), d_qkv,
               shape_.residual_keep);
}

// Sets `d_heads`, and leaves the gradient of any gate in its place.
void Attention::output_backward(const Context& ctx, const Saved& saved, const Tensor& d_x) const {
  const Tensor d_heads = ctx.rows(saved.d_heads);
  const Tensor gated = ctx.rows(saved.gated);
  if (!saved.gate) return out.backward(ctx, saved.out, d_heads, d_x, gated);
  // `gate` and `d_heads` first get the derivatives of `gated`.
  const Tensor gate = ctx.rows(saved.gate);
  const Tensor d_gated = ctx.rows(saved.d_qkv).slice_cols(0, query_dim());
  ctx.device.copy(by_head(gate), gates(ctx.rows(saved.qkv.output)));
  ctx.device.copy(d_heads, ctx.rows(saved.heads));
  ctx.device.run(Activate{gated, gate, d_heads, Nonlinearity::sigmoid});
  out.backward(ctx, saved.out, d_gated, d_x, gated);
  for (const Tensor& slope : {gate, d_heads})
    ctx.device.map(slope, Function::product, slope, d_gated);
}

// q, k, v = rope(norm(q)), rope(norm(k)), norm(v), for each head
void Attention::rotate(const Context& ctx, const Saved& saved) const {
  // What a norm gives may not have lasted, so then the prefix's keys are made again too.
  const Context here = shape_.query_key_norm != QueryKeyNorm::none ? ctx.with_prefix() : ctx;
  const Tensor raw = here.rows(saved.qkv.output);
  const Tensor rotated = here.rows(saved.rotated);
  query_norm.forward(ctx, by_head(rotated.slice_cols(0, query_dim())), {queries(raw)});
  if (has_own_kv()) {
    key_norm.forward(ctx, by_head(here.rows(saved.key)), {by_head(keys(raw))});
    value_norm.forward(ctx, by_head(here.rows(saved.value)), {by_head(values(raw))});
  }
  const bool normalizes = shape_.query_key_norm == QueryKeyNorm::plain;
  if (const Tensor table = rope_table(ctx)) {
    ctx.device.run(Rotate{rotated, normalizes ? queries_and_keys(raw) : rotated, table,
                          here.rows(ctx.batch.positions), head_size_, normalizes,
                          shape_.norm_epsilon});
  }
}

// In place, in `d_qkv`.
void Attention::rotate_backward(const Context& ctx, const Saved& saved) const {
  const Tensor raw = ctx.rows(saved.qkv.output);
  const Tensor d_raw = ctx.rows(saved.d_qkv);
  const Tensor d_rotated = queries_and_keys(d_raw);
  const bool normalizes = shape_.query_key_norm == QueryKeyNorm::plain;
  if (const Tensor table = rope_table(ctx)) {
    ctx.device.run(RotateBackward{d_rotated, normalizes ? queries_and_keys(raw) : d_rotated, table,
                                  ctx.rows(ctx.batch.positions), head_size_, normalizes,
                                  shape_.norm_epsilon});
  }
  Tensor d_query = d_rotated.slice_cols(0, query_dim());
  // Between gates the queries lie elsewhere, so their gradient first moves out of the way.
  if (saved.gate) ctx.device.copy(ctx.rows(saved.d_heads), d_query);
  if (saved.gate) d_query = ctx.rows(saved.d_heads);
  query_norm.backward(ctx, queries(d_raw), by_head(d_query), queries(raw));
  if (!has_own_kv()) return;
  key_norm.backward(ctx, by_head(keys(d_raw)), by_head(keys(d_raw)), by_head(keys(raw)));
  value_norm.backward(ctx, by_head(values(d_raw)), by_head(values(d_raw)), by_head(values(raw)));
}

// Absent if this layer does not rotate.
Tensor Attention::rope_table(const Context& ctx) const {
  if (!kind_.rotates) return {};
  return kind_.window > 0 && ctx.local_rope_table ? ctx.local_rope_table : ctx.rope_table;
}

Attend Attention::attend_operation(const Context& ctx, const Saved& saved) const {
  const double scale = shape_.score_scale > 0 ? shape_.score_scale : 1 / std::sqrt(head_size_);
  return {.out = ctx.rows(saved.heads),
          .logsumexp = ctx.rows(saved.logsumexp),
          .in = {.query = ctx.rows(saved.rotated).slice_cols(0, query_dim()),
                 .key = ctx.rows_with_prefix(saved.key),
                 .value = ctx.rows_with_prefix(saved.value),
                 .spans = ctx.rows(ctx.batch.spans),
                 .head_size = head_size_,
                 .scale = static_cast<float>(scale),
                 .window = kind_.window,
                 .precision = ctx.precision},
          .saved_softmax = saved.softmax};
}

// In generation the new keys and values join the cache, and the queries attend to that.
Attend Attention::with_cache(const Context& ctx, Attend attend) const {
  if (ctx.cache == nullptr) return attend;
  const LayerCache& cache = ctx.cache->of(has_own_kv() ? layer_ : kind_.kv_source);
  AttentionInputs& in = attend.in;
  in.key_rows = ctx.batch.cache_rows;
  if (has_own_kv()) {
    ctx.device.run(SetRows{cache.keys, in.key_rows, in.key});
    ctx.device.run(SetRows{cache.values, in.key_rows, in.value});
  }
  in.key = cache.keys;
  in.value = cache.values;
  return attend;
}

// Keys and values also get gradients from the layers that reuse them, and those of a shared prefix
// from other micro-batches.
void Attention::sum_kv_gradients(const Context& ctx, const Saved& saved) const {
  const Tensor d_kv = ctx.rows_with_prefix(saved.d_qkv).slice_cols(first_key(), 2 * kv_dim());
  const Tensor d_shared = ctx.rows_with_prefix(saved.d_shared_kv);
  if (layer_ == last_kv_user_) return ctx.device.copy(d_shared, d_kv);
  if (d_shared) ctx.device.combine(has_own_kv() ? d_kv : d_shared, 1, d_kv, 1, d_shared);
  saved.d_prefix.accumulate(ctx, d_kv);
}

Attention::Attention(const LayerPlace& place)
    : qkv(place, "attention_norm", query_key_value(place), place.shape.qkv_bias),
      query_norm(head_norm(place, "attention.query_norm")),
      key_norm(place.kind().kv_source < 0 ? head_norm(place, "attention.key_norm") : Norm()),
      value_norm(place.shape.value_norm ? Norm::without_gain(place.shape.norm_epsilon) : Norm()),
      out(place, "attention.output", place.shape.heads * place.shape.head_size_of(place.layer),
          place.shape.output_bias),
      shape_(place.shape),
      layer_(place.layer),
      head_size_(shape_.head_size_of(layer_)),
      kind_(place.kind()),
      last_kv_user_(last_user_of_kv(place)) {}

Attention::Saved Attention::allocate(const ActivationAllocator& allocator) const {
  Saved saved{.qkv = qkv.allocate(allocator, allocator.block_input)};
  const bool lends_kv = has_own_kv() && last_kv_user_ >= 0;
  const RowAllocator& for_normed = lends_kv ? allocator.lasting : allocator.recomputed;
  // RoPE alone works in place. A norm's input must stay, for its backward pass.
  saved.rotated = queries_and_keys(saved.qkv.output);
  if (shape_.query_key_norm != QueryKeyNorm::none)
    saved.rotated = for_normed.take(saved.rotated.cols);
  if (has_own_kv()) {
    saved.key = saved.rotated.slice_cols(query_dim(), kv_dim());
    saved.value = shape_.value_norm ? for_normed.take(kv_dim()) : values(saved.qkv.output);
    saved.d_prefix = PrefixGradient(allocator, 2 * kv_dim());
  }
  if (last_kv_user_ >= 0) {
    SharedKv& shared = allocator.shared_kv[lends_kv ? layer_ : kind_.kv_source];
    if (lends_kv) shared = {saved.key, saved.value, allocator.lasting.take(2 * kv_dim())};
    std::tie(saved.key, saved.value, saved.d_shared_kv) =
        std::tie(shared.key, shared.value, shared.gradient);
  }
  saved.gated = saved.heads = allocator.saved.take(query_dim());
  if (shape_.gated_attention) {
    saved.gate = allocator.recomputed.take(query_dim());
    saved.gated = allocator.recomputed.take(query_dim());
  }
  saved.logsumexp = allocator.saved.take(shape_.heads, DType::f32);
  saved.out = out.allocate(allocator);
  saved.d_qkv = allocator.gradient.take(first_key() + 2 * kv_dim());
  saved.d_heads = allocator.gradient.take(query_dim());
  if (const Index length = allocator.saved_softmax_length; length > 0) {
    const Index tiles =
        ceil_div(allocator.saved.rows, length) * ceil_div(length, Attend::kSoftmaxTile);
    saved.softmax =
        allocator.saved.arena->take(tiles * shape_.heads, Attend::kSoftmaxTile * length);
  }
  return saved;
}

LayerCache Attention::allocate_cache(Arena& arena, const CacheSize& size) const {
  if (!has_own_kv()) return {};
  return {arena.take(size.rows, kv_dim(), size.dtype), arena.take(size.rows, kv_dim(), size.dtype)};
}

// A score costs two GEMMs forward and four backward, of 2 FLOPs for each element of the heads.
Flops Attention::flops() const {
  return {.row = qkv.linear.flops_per_row() + out.linear.flops_per_row(),
          .score = 12 * static_cast<double>(query_dim())};
}

}  // namespace loramuon
