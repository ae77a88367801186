#include "model/per_layer_input.h"

#include <cmath>

namespace loramuon {

void PerLayerEmbedding::forward(const Context& ctx, const Saved& saved, const Tensor& x) const {
  const Tensor inputs = ctx.rows(ctx.scratch.per_layer_inputs);
  const float root_p = std::sqrt(static_cast<float>(inputs.chunks(layers_).cols));
  projection.forward(ctx, ctx.rows(saved.projected), x, ctx.rows(saved.lora_hidden));
  norm_.forward(ctx, inputs.chunks(layers_), {ctx.rows(saved.projected).chunks(layers_)});
  ctx.device.scale(inputs, 1 / root_p);
  ctx.device.run(GatherRows{inputs, table_.value, ctx.rows(ctx.batch.tokens), true});
  ctx.device.scale(inputs, root_p / std::sqrt(2.0F));
}

void PerLayerEmbedding::backward(const Context& ctx, const Saved& saved, const Tensor& x,
                                 const Tensor& d_x) const {
  if (projection.is_frozen()) return;  // and so are the embeddings
  const Tensor d_inputs = ctx.rows(ctx.scratch.d_per_layer_inputs);
  const Tensor d_embedded = d_x ? ctx.rows(ctx.scratch.d_normed) : Tensor();
  ctx.device.scale(d_inputs, 1 / std::sqrt(2.0F));
  norm_.backward(ctx, d_inputs.chunks(layers_), d_inputs.chunks(layers_),
                 ctx.rows(saved.projected).chunks(layers_));
  projection.backward(ctx, d_embedded, d_inputs, x, ctx.rows(saved.lora_hidden));
  if (d_x) ctx.device.combine(d_x, 1, d_x, 1, d_embedded);
}

PerLayerEmbedding::PerLayerEmbedding(ParameterStore& store, const Architecture& shape)
    : projection(store, "per_layer_model_projection",
                 *store.add("per_layer_model_projection.weight", Role::matrix,
                            shape.layers * shape.per_layer_dim, shape.d_model),
                 1 / std::sqrt(static_cast<float>(shape.d_model))),
      norm_(store, "per_layer_norm", shape.per_layer_dim, shape),
      table_(
          *store.add_fixed("per_layer_embedding.weight", shape.vocabulary, projection.outputs())),
      layers_(shape.layers) {}

Residual PerLayerInput::forward(const Context& ctx, const Saved& saved, const Residual& x) const {
  const Tensor stream = ctx.rows(saved.stream);
  ctx.device.combine(stream, 1, x.stream, 1, x.branch);
  gate_.forward(ctx, ctx.rows(saved.gate), stream, ctx.rows(saved.lora_hidden));
  activate(ctx, saved, !ctx.recomputes());
  const Residual sum =
      out_.forward(ctx, saved.out, ctx.rows(saved.scaled), ctx.rows(saved.activated));
  ctx.device.combine(sum.stream, output_scale_.value, stream);
  ctx.device.scale(sum.branch, output_scale_.value);
  return sum;
}

// activated = act(gate) * embedding. It can leave its derivatives in the places of those two.
void PerLayerInput::activate(const Context& ctx, const Saved& saved,
                             bool leaves_derivatives) const {
  const Tensor inputs = own_part(ctx, ctx.scratch.per_layer_inputs);
  const Tensor embedding = ctx.rows(saved.embedding);
  saved.is_at_output_rows ? ctx.device.run(GatherRows{embedding, inputs, ctx.batch.output_rows})
                          : ctx.device.copy(embedding, ctx.rows(inputs));
  ctx.device.run(Activate{ctx.rows(saved.activated), ctx.rows(saved.gate), embedding,
                          shape_.nonlinearity, !leaves_derivatives});
}

void PerLayerInput::backward(const Context& ctx, const Saved& saved, const Tensor& d_x) const {
  const Tensor d_activated = ctx.rows(saved.d_activated);
  const Tensor d_gate = ctx.rows(saved.gate);
  const Tensor d_embedding = ctx.rows(saved.embedding);
  if (ctx.recomputes()) activate(ctx, saved, true);
  ctx.device.scale(d_x, output_scale_.value);
  out_.backward(ctx, saved.out, d_activated, d_x, ctx.rows(saved.activated));
  for (const Tensor& slope : {d_gate, d_embedding})
    ctx.device.map(slope, Function::product, slope, d_activated);

  const Tensor d_inputs = own_part(ctx, ctx.scratch.d_per_layer_inputs);
  if (saved.is_at_output_rows) {
    ctx.device.combine(d_inputs, 0, {});
    ctx.device.run(ScatterAddRows{d_inputs, ctx.batch.output_rows, d_embedding});
  } else {
    ctx.device.copy(ctx.rows(d_inputs), d_embedding);
  }
  const Tensor d_stream = ctx.rows(ctx.scratch.d_normed);
  gate_.backward(ctx, d_stream, d_gate, ctx.rows(saved.stream), ctx.rows(saved.lora_hidden));
  ctx.device.combine(d_x, 1, d_x, 1, d_stream);
}

PerLayerInput::PerLayerInput(const LayerPlace& place)
    : shape_(place.shape),
      layer_(place.layer),
      gate_(place.store, {{place.name("per_layer.gate"), shape_.per_layer_dim}}, shape_.d_model,
            false),
      out_(place, "per_layer.out", shape_.per_layer_dim, false),
      output_scale_(*place.store.add_fixed(place.name("output_scale"), 1, 1)) {
  out_.post_norm = place.norm("per_layer.out_norm", shape_.d_model);
}

PerLayerInput::Saved PerLayerInput::allocate(const ActivationAllocator& allocator) const {
  const Index p = shape_.per_layer_dim;
  return {.stream = allocator.saved.take(shape_.d_model, DType::f32),
          .scaled = allocator.recomputed.take(shape_.d_model, DType::f32),
          .gate = allocator.saved.take(p),
          .lora_hidden = allocator.saved.take(gate_.lora_dim()),
          .embedding = allocator.recomputed.take(p),
          .activated = allocator.recomputed.take(p),
          .d_activated = allocator.gradient.take(p),
          .out = out_.allocate(allocator),
          .is_at_output_rows = allocator.is_at_output_rows};
}

}  // namespace loramuon
