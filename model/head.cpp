#include "model/head.h"

namespace loramuon {
namespace {

// Few tokens are likely, so where rounding is allowed, d_hidden needs only a few rows of W.
Context for_sparse_gradient(Context ctx) {
  if (ctx.weight_precision != Precision::int8) return ctx;
  ctx.weight_precision = Precision::sparse;
  ctx.packed = {};
  return ctx;
}

}  // namespace

Index Head::chunk_rows(Index targets, const Tuning& tuning, bool is_packed) const {
  if (is_packed) return std::min(targets, tuning.packed_chunk_targets);
  const Index wanted = std::min(ceil_div(targets, tuning.chunks_per_micro_batch),
                                tuning.max_chunk_logits / linear.outputs());
  return std::min(targets, std::max(wanted, tuning.min_chunk_targets));
}

Head::Saved Head::allocate(const RowAllocator& for_targets, Index chunk_rows) const {
  constexpr Index kVector = 16;  // rows of any vocabulary stay aligned for vector loads
  RowAllocator for_chunk = for_targets;
  for_chunk.rows = chunk_rows;
  return {.logits = for_chunk.take(round_up(linear.outputs(), kVector), DType::f32)
                        .slice_cols(0, linear.outputs()),
          .lora_hidden = for_chunk.take(linear.lora_dim()),
          .losses = for_targets.arena->take(for_targets.rows, 1),
          .weights = for_targets.arena->take_scalars(for_targets.rows)};
}

Tensor Head::logits(const Context& ctx, const Saved& saved, const Tensor& hidden) const {
  // Packed weights may have the rows of only some tokens.
  const Index tokens =
      ctx.packed.empty() ? linear.outputs() : ctx.packed[linear.index()].forward.cols;
  const Tensor logits = saved.logits.first_rows(hidden.rows).slice_cols(0, tokens);
  linear.forward(ctx, logits, hidden, saved.lora_hidden.first_rows(hidden.rows));
  if (cap_ > 0) ctx.device.run(SoftCap{logits, cap_});
  return logits;
}

// The logits are too large to keep, so each chunk goes forward and at once backward.
Tensor Head::losses(const Context& ctx, const Saved& saved, const Tensor& hidden, Scalar weights,
                    const Tensor& d_hidden) const {
  const Index chunks = ceil_div(hidden.rows, saved.logits.rows);
  for (Index i = 0; i < chunks; ++i) {
    const auto [first, count] = share_of(hidden.rows, i, chunks);
    const Context chunk = ctx.at_targets().at_rows(first, count);
    const Tensor z = logits(chunk, saved, chunk.rows(hidden));
    // loss = -log softmax(z)[target], and z becomes d_z = weight (softmax(z) - onehot(target))
    ctx.device.run(CrossEntropy{chunk.rows(saved.losses), z, chunk.rows(ctx.batch.targets),
                                weights.from(first), cap_});
    if (d_hidden)
      linear.backward(for_sparse_gradient(chunk), chunk.rows(d_hidden), z, chunk.rows(hidden),
                      saved.lora_hidden.first_rows(count));
  }
  return saved.losses.first_rows(hidden.rows);
}

// A row of d_hidden is linear in its target's weight. So a frozen head goes backward at a weight of
// 1, and the rows are scaled afterwards. A head with gradients of its own must go twice.
void Head::weigh_losses(const Context& ctx, const Saved& saved, const Tensor& hidden, Weigher weigh,
                        const Tensor& d_hidden) const {
  const bool is_frozen = linear.is_frozen();
  std::vector<float> values(hidden.rows);
  weigh(ctx.device.read(losses(ctx, saved, hidden, 1, is_frozen ? d_hidden : Tensor())), values);
  const Tensor weights = saved.weights.slice_batch(0, hidden.rows);
  ctx.device.write(weights, values);
  if (is_frozen) return ctx.device.scale(d_hidden.reshape(hidden.rows, 1, hidden.cols), weights);
  losses(ctx, saved, hidden, weights, d_hidden);
}

}  // namespace loramuon
