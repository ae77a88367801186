#include "model/experts.h"

namespace loramuon {
namespace {

Linear expert_matrices(const LayerPlace& place, std::string_view part, Index outputs, Index inputs,
                       Index parts, float scale) {
  const std::string name = place.name(part);
  return {place.store, name,
          *place.store.add(name + ".weight", Role::matrix, outputs, inputs, parts,
                           place.shape.experts.count),
          scale};
}

// A choice flips on a small error, so the router rounds only what a GPU has rounded already.
Precision precision_for(const Tensor& activations) {
  return activations.dtype == DType::bf16 ? Precision::bf16 : Precision::fp32;
}

}  // namespace

Residual Experts::forward(const Context& ctx, const Saved& saved, const Residual& x) const {
  const Tensor normed = norm_.forward(ctx, ctx.rows(saved.normed), x, ctx.rows(saved.stream));
  ctx.device.run(Matmul{ctx.rows(saved.logits), normed, router_.value.t()});
  for_each_part(ctx, saved, [&](const Part& part) { forward_part(part, saved); });
  return {ctx.rows(saved.stream), ctx.rows(ctx.scratch.branch)};
}

void Experts::forward_part(const Part& part, const Saved& saved) const {
  const Context& ctx = part.choices;
  const Tensor sorted = ctx.rows(saved.sorted);
  ctx.device.run(part.route);
  ctx.device.run(GatherRows{sorted, part.tokens.rows(saved.normed), part.route.out.rows});
  gate_up_.forward(ctx, ctx.rows(saved.gate_up), sorted, ctx.rows(saved.gate_up_hidden));
  activate(part, saved, !ctx.recomputes());
  down_.forward(ctx, sorted, ctx.rows(saved.activated), ctx.rows(saved.down_hidden));
  sum_choices(part, part.tokens.rows(ctx.scratch.branch), sorted);
}

// activated = weight act(gate) * up. It can leave the derivatives of act(gate) * up in `gate_up`.
void Experts::activate(const Part& part, const Saved& saved, bool leaves_derivatives) const {
  const Context& ctx = part.choices;
  const Tensor halves = ctx.rows(saved.gate_up).chunks(2);
  const Tensor activated = ctx.rows(saved.activated);
  ctx.device.run(Activate{activated, halves.matrix(0), halves.matrix(1), shape_.nonlinearity,
                          !leaves_derivatives});
  ctx.device.scale(activated.stacked_rows(), part.route.out.weights.stacked_rows());
}

// out[token] = the sum of its k rows in `sorted`
void Experts::sum_choices(const Part& part, const Tensor& out, const Tensor& sorted) {
  const Tensor& places = part.route.out.places;
  for (Index j = 0; j < places.batch; ++j)
    part.tokens.device.run(GatherRows{out, sorted, places.matrix(j), j > 0});
}

void Experts::backward(const Context& ctx, const Saved& saved, const Tensor& d_x) const {
  const Tensor x = ctx.rows(saved.stream);
  const Tensor d_normed = ctx.rows(ctx.scratch.d_normed);
  if (ctx.recomputes()) norm_.forward(ctx, ctx.rows(saved.normed), {x});
  for_each_part(ctx, saved, [&](const Part& part) {
    backward_part(part, saved,
                  d_x.slice_rows(part.tokens.first_row - ctx.first_row, part.tokens.row_count));
  });
  // The router is frozen, but the gradient goes through it.
  ctx.device.run(
      Matmul{d_normed, ctx.rows(saved.d_logits), router_.value, 1, 1, precision_for(d_normed)});
  norm_.backward(ctx, d_x, d_normed, x, 1);
}

// Sets the part's rows of `d_logits` and of the scratch's `d_normed`.
void Experts::backward_part(const Part& part, const Saved& saved, const Tensor& d_x) const {
  const Context& ctx = part.choices;
  const Routing& routing = part.route.out;
  const Tensor activated = ctx.rows(saved.activated);
  const Tensor d_activated = ctx.rows(saved.d_activated);
  const Tensor d_sorted = ctx.rows(saved.d_sorted);
  if (ctx.recomputes()) activate(part, saved, true);
  ctx.device.run(GatherRows{d_sorted, d_x, routing.rows});
  down_.backward(ctx, d_activated, d_sorted, activated, ctx.rows(saved.down_hidden));

  // d_log_weight = activated . d_activated
  const Tensor d_log_weights = ctx.rows(saved.d_log_weights);
  ctx.device.run(Matmul{d_log_weights.stacked_rows(), activated.stacked_rows(),
                        d_activated.stacked_rows().t(), 1, 0, precision_for(activated)});
  ctx.device.run(RouteBackward{part.tokens.rows(saved.d_logits), d_log_weights, part.route});

  // d_gate_up = derivatives * weight d_activated, in the place of the derivatives
  const Tensor d_gate_up = ctx.rows(saved.gate_up);
  ctx.device.scale(d_activated.stacked_rows(), routing.weights.stacked_rows());
  ctx.device.map(d_gate_up.chunks(2), Function::product, d_gate_up.chunks(2),
                 d_activated.repeat(2));
  const Tensor sorted = ctx.rows(saved.sorted);
  if (!gate_up_.is_frozen())
    ctx.device.run(GatherRows{sorted, part.tokens.rows(saved.normed), routing.rows});
  gate_up_.backward(ctx, d_sorted, d_gate_up, sorted, ctx.rows(saved.gate_up_hidden));
  sum_choices(part, part.tokens.rows(ctx.scratch.d_normed), d_sorted);
}

// A shared prefix is sorted apart, so that its rows stay as they are from the first micro-batch
// to the last.
void Experts::for_each_part(const Context& ctx, const Saved& saved,
                            Callback<const Part&> take) const {
  const Index k = shape_.experts.used;
  const Index prefix = ctx.first_row == 0 ? saved.prefix : 0;
  const std::array parts = {Share{0, prefix},
                            Share{ctx.first_row + prefix, ctx.row_count - prefix}};
  for (Index i = prefix > 0 ? 0 : 1; i < std::ssize(parts); ++i) {
    const Context tokens = ctx.at_rows(parts[i].begin, parts[i].count);
    Context choices = ctx.at_rows(k * parts[i].begin, k * parts[i].count);
    const Routing& all = saved.routing;
    choices.expert_offsets = all.offsets.matrix(i);
    const Routing routing{tokens.rows(all.experts),   tokens.rows(all.places),
                          tokens.rows(all.logsumexp), choices.expert_offsets,
                          choices.rows(all.rows),     choices.rows(all.weights)};
    take({tokens, choices, {routing, tokens.rows(saved.logits), shape_.experts.renormalizes}});
  }
}

Experts::Experts(const LayerPlace& place)
    : shape_(place.shape),
      norm_(place.norm("mlp_norm", shape_.d_model)),
      router_(*place.store.add_fixed(place.name("router.weight"), shape_.experts.count,
                                     shape_.d_model)),
      gate_up_(expert_matrices(place, "experts.gate_up", 2 * shape_.experts.ffn_dim, shape_.d_model,
                               2, 1)),
      down_(expert_matrices(place, "experts.down", shape_.d_model, shape_.experts.ffn_dim, 1,
                            shape_.residual_mix)) {}

Experts::Saved Experts::allocate(const ActivationAllocator& allocator) const {
  const auto [count, k, ffn_dim, renormalizes] = shape_.experts;
  const Index rows = allocator.saved.rows;
  const ActivationAllocator choices = allocator.with_rows(k * rows);
  Arena& arena = *allocator.saved.arena;
  return {.stream = allocator.saved.take(shape_.d_model, DType::f32),
          .normed = allocator.recomputed.take(shape_.d_model),
          .logits = allocator.saved.take(count, DType::f32),
          .d_logits = allocator.gradient.take(count, DType::f32),
          .routing = {.experts = arena.take(k, rows, 1, DType::i32),
                      .places = arena.take(k, rows, 1, DType::i32),
                      .logsumexp = arena.take(rows, 1),
                      .offsets = arena.take(2, count + 1, 1, DType::i32),
                      .rows = arena.take(k * rows, 1, DType::i32),
                      .weights = arena.take(k * rows, 1)},
          .sorted = choices.recomputed.take(shape_.d_model),
          .gate_up = choices.saved.take(2 * ffn_dim),
          .activated = choices.recomputed.take(ffn_dim),
          .d_activated = choices.gradient.take(ffn_dim),
          .gate_up_hidden = choices.saved.take(gate_up_.is_frozen() ? 0 : gate_up_.lora_dim()),
          .down_hidden = choices.saved.take(down_.is_frozen() ? 0 : down_.lora_dim()),
          .d_log_weights = choices.gradient.arena->take(choices.gradient.rows, 1),
          .d_sorted = choices.gradient.take(shape_.d_model),
          .prefix = allocator.prefix};
}

Flops Experts::flops() const {
  return {4 * static_cast<double>(router_.size()) +
          static_cast<double>(shape_.experts.used) *
              (gate_up_.flops_per_row() + down_.flops_per_row())};
}

}  // namespace loramuon
