#include "engine/job/budget.h"

#include <cmath>

#include "model/model.h"
#include "optim/methods.h"

namespace loramuon {
namespace {

Cost group_cost(const Method& method, const ParameterGroup& group, Index rank,
                const OptimizerSettings& settings) {
  const auto count = static_cast<double>(group.count());
  const Cost each = method.cost({static_cast<double>(group.outputs()),
                                 static_cast<double>(group.inputs()), static_cast<double>(rank)},
                                settings);
  return {count * each.flops, count * each.state_elements};
}

Budget step_budget(const ModelSpec& spec, const Adapters& adapters,
                   const OptimizerSettings& settings, const DataShape& data) {
  Arenas unplaced;
  const Model model(unplaced, spec.architecture, adapters, 0);
  Budget budget{.steps = spec.config.train.steps, .model_flops = model.flops()};
  if (spec.config.train.adversarial_epsilon > 0) budget.passes = 2;
  for (const Parameter& parameter : model.parameters().all()) {
    if (!parameter.frozen) budget.trainable_parameters += parameter.value.size();
  }
  for (const ParameterGroup& group : model.parameters().groups()) {
    if (group.role != Role::table) {
      budget.optimizer_flops +=
          group_cost(method_for(group.role, settings), group, group.rank(), settings).flops;
    }
  }
  const auto batch = static_cast<double>(spec.config.train.batch_size);
  const auto spared = static_cast<double>(data.prefix);
  budget.flops_per_step =
      budget.flops_of(batch * data.mean_inputs - (batch - 1) * std::min(spared, data.mean_inputs),
                      batch * data.mean_targets, batch * data.mean_squared_inputs / 2);
  return budget;
}

}  // namespace

Budget budget_of(const ModelSpec& spec) {
  Budget budget = step_budget(spec, spec.adapters, spec.config.optimizer, spec.data_shape);
  if (spec.config.train.compute_match && spec.adapters.rank > 0) {
    const DataShape full = DataShape::of_text(spec.config.train.sequence_length);
    const Budget dense = step_budget(spec, {}, {.name = "muon"}, full);
    budget.steps = static_cast<Index>(
        std::ceil(dense.total_flops() /
                  step_budget(spec, spec.adapters, spec.config.optimizer, full).flops_per_step));
  }
  if (spec.config.train.warmup_steps > budget.steps) {
    throw InputError("train.warmup_steps ({}) is more than the run's {} steps",
                     spec.config.train.warmup_steps, budget.steps);
  }
  return budget;
}

Json compare_method_costs(const ModelSpec& spec) {
  Arenas unplaced;
  const Model model(unplaced, spec.architecture, spec.adapters, 0);
  const auto total = [&](const Method& method, Index rank) {
    Cost sum;
    for (const ParameterGroup& group : model.parameters().groups()) {
      if (group.role != Role::matrix && group.role != Role::factors) continue;
      const Cost cost = group_cost(method, group, rank, spec.config.optimizer);
      sum = {sum.flops + cost.flops, sum.state_elements + cost.state_elements};
    }
    return Json{{"flops", std::llround(sum.flops)},
                {"state_elements", std::llround(sum.state_elements)}};
  };
  Json table = {{"dense_muon", total(method_named("muon"), 0)}};
  for (const Method& method : all_methods()) {
    if (method.trains_dense || spec.adapters.rank > 0) {
      table[std::string(method.name)] = total(method, spec.adapters.rank);
    }
  }
  return table;
}

}  // namespace loramuon
