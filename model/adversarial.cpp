#include "model/adversarial.h"

namespace loramuon {
namespace {

Index largest_stack(const ParameterStore& parameters) {
  Index matrices = 1;
  for (const ParameterGroup& group : parameters.groups())
    matrices = std::max(matrices, group.count());
  return matrices;
}

}  // namespace

void perturb_embeddings(const Context& ctx, const Tensor& embeddings) {
  const Index first_row = ctx.perturbation.first_row;
  const Index rows = ctx.first_row + ctx.row_count - first_row;
  if (rows <= 0) return;
  const auto by_row = [&](const Tensor& x) {
    return x.slice_rows(first_row, rows).t().chunks(rows).t();
  };
  const Tensor x = by_row(embeddings);
  const Tensor d_x = by_row(ctx.scratch.d_residual);
  const Tensor norms = by_row(ctx.scratch.row_scalars);
  ctx.device.norms(norms, d_x);
  ctx.device.map(norms, Function::reciprocal, norms);
  ctx.device.scale(d_x, norms);
  ctx.device.norms(norms, x);
  ctx.device.combine(x, 1, x, Scalar(norms) * ctx.perturbation.epsilon, d_x);
}

WeightPerturbation::WeightPerturbation(Arena& arena, const ParameterStore& parameters,
                                       float epsilon)
    : parameters_(parameters),
      epsilon_(epsilon),
      original_(arena.take_like(parameters.values())),
      weight_norms_(arena.take_scalars(largest_stack(parameters))),
      factors_(arena.take_like(weight_norms_)) {}

void WeightPerturbation::apply(Device& device) const {
  device.copy(original_, parameters_.values());
  for (const ParameterGroup& group : parameters_.groups()) {
    for (const auto& [w, d_w] : {group.dense, group.a, group.b}) {
      if (!w) continue;
      const Tensor norms = weight_norms_.slice_batch(0, w.batch);
      const Tensor factors = factors_.slice_batch(0, w.batch);
      device.norms(norms, w);
      device.norms(factors, d_w);
      device.map(factors, Function::reciprocal, factors);
      device.scale(factors, norms);
      device.combine(w, 1, w, Scalar(factors) * epsilon_, d_w);
    }
  }
}

}  // namespace loramuon
