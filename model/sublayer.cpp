#include "model/sublayer.h"

namespace loramuon {

InputProjection::InputProjection(const LayerPlace& place, std::string_view norm_name,
                                 const std::vector<Linear::Output>& outputs, bool has_bias)
    : norm(place.norm(norm_name, place.shape.d_model)),
      linear(place.store, outputs, place.shape.d_model, has_bias) {}

InputProjection::Saved InputProjection::allocate(const ActivationAllocator& allocator,
                                                 const RowAllocator& for_input) const {
  return {.input = for_input.take(linear.inputs(), DType::f32),
          .normed = allocator.recomputed.take(linear.inputs()),
          .output = allocator.saved.take(linear.outputs()),
          .lora_hidden = allocator.saved.take(linear.lora_dim())};
}

void InputProjection::forward(const Context& ctx, const Saved& saved, const Residual& x) const {
  const Tensor normed = norm.forward(ctx, ctx.rows(saved.normed), x, ctx.rows(saved.input));
  linear.forward(ctx, ctx.rows(saved.output), normed, ctx.rows(saved.lora_hidden));
}

void InputProjection::backward(const Context& ctx, const Saved& saved, const Tensor& d_x,
                               const Tensor& d_output, float keep) const {
  const Tensor x = ctx.rows(saved.input);
  const Tensor normed = ctx.rows(saved.normed);
  const Tensor d_normed = d_x ? ctx.rows(ctx.scratch.d_normed) : Tensor();
  linear.backward(ctx, d_normed, d_output, normed, ctx.rows(saved.lora_hidden), [&] {
    if (ctx.recomputes()) norm.forward(ctx, normed, {x});
  });
  if (d_x) norm.backward(ctx, d_x, d_normed, x, keep);
}

OutputProjection::OutputProjection(const LayerPlace& place, std::string_view name, Index inputs,
                                   bool has_bias)
    : linear(place.store, {{place.name(name), place.shape.d_model}}, inputs, has_bias,
             place.shape.residual_mix) {}

OutputProjection::Saved OutputProjection::allocate(const ActivationAllocator& allocator) const {
  // Only a norm needs its input in the backward pass.
  return {.output = post_norm.is_identity() ? allocator.scratch.branch
                                            : allocator.saved.take(linear.outputs()),
          .lora_hidden = allocator.saved.take(linear.lora_dim())};
}

Residual OutputProjection::forward(const Context& ctx, const Saved& saved, const Tensor& x,
                                   const Tensor& input) const {
  linear.forward(ctx, ctx.rows(saved.output), input, ctx.rows(saved.lora_hidden));
  return {x, post_norm.forward(ctx, ctx.rows(ctx.scratch.branch), {ctx.rows(saved.output)})};
}

void OutputProjection::backward(const Context& ctx, const Saved& saved, const Tensor& d_input,
                                const Tensor& d_x, const Tensor& input,
                                Callback<> recompute_input) const {
  const Tensor d_branch = ctx.rows(ctx.scratch.branch);
  Tensor d_output = post_norm.backward(ctx, d_branch, d_x, ctx.rows(saved.output));
  // The residual stream is fp32, where a GPU's GEMMs may take bf16.
  if (d_output.dtype != d_branch.dtype) ctx.device.copy(d_output = d_branch, d_x);
  linear.backward(ctx, d_input, d_output, input, ctx.rows(saved.lora_hidden), recompute_input);
}

PrefixGradient::PrefixGradient(const ActivationAllocator& allocator, Index cols) {
  if (allocator.prefix > 0) sum_ = allocator.saved.arena->take(allocator.prefix, cols);
}

void PrefixGradient::accumulate(const Context& ctx, const Tensor& gradient) const {
  if (!sum_) return;
  const Tensor part = gradient.first_rows(sum_.rows);
  if (ctx.batch.first) return ctx.device.copy(sum_, part);
  ctx.device.combine(ctx.batch.last ? part : sum_, 1, part, 1, sum_);
}

void zero_prefix_rows(const Context& ctx, const Tensor& gradient) {
  if (ctx.first_row > 0) ctx.device.combine(gradient.first_rows(ctx.first_row), 0, {});
}

}  // namespace loramuon
