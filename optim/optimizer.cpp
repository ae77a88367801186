#include "optim/optimizer.h"

#include <cmath>

#include "optim/methods.h"

namespace loramuon {
namespace {

// The gradient's norm is taken in this many parts side by side. It divides any arena's size.
constexpr Index kNormParts = 64;

double peak_rate(Role role, const OptimizerSettings& settings) {
  const double lr = settings.lr.value_or(0);
  if (role == Role::table) return settings.embedding_lr.value_or(lr);
  return role == Role::head ? settings.head_lr.value_or(lr) : lr;
}

}  // namespace

Optimizer::Optimizer(Arenas& arenas, const std::vector<ParameterGroup>& groups,
                     const Tensor& gradients, const OptimizerSetup& setup)
    : scalars_(arenas.lasting),
      gradients_(gradients),
      partial_norms_(arenas.lasting.take_scalars(kNormParts)),
      clip_factor_(arenas.lasting.take_scalars(1)),
      clip_norm_(static_cast<float>(setup.settings.clip_norm)) {
  Index pairs = 0;
  for (const ParameterGroup& group : groups) {
    pairs += group.role == Role::factors ? group.count() : 0;
  }
  if (setup.diagnostics && pairs > 0) {
    readings_ = arenas.lasting.take(pairs, 1, StepMeter::kReadings);
  }
  Index first_pair = 0;
  for (const ParameterGroup& group : groups) {
    const Index count = group.role == Role::factors ? group.count() : 0;
    arenas.scratch.rewind();
    updates_.push_back(plan_update(arenas, group, setup, readings_.slice_batch(first_pair, count)));
    first_pair += count;
  }
}

Optimizer::Update Optimizer::plan_update(Arenas& arenas, const ParameterGroup& group,
                                         const OptimizerSetup& setup, const Tensor& readings) {
  const OptimizerSettings& settings = setup.settings;
  const auto rate = [peak = peak_rate(group.role, settings),
                     schedule = setup.schedule](Index step) { return peak * schedule.at(step); };
  const Scalar lr = scalars_.add(rate);
  const RuleContext context{
      group,
      settings,
      arenas,
      scalars_,
      state_,
      setup.collectives,
      rate,
      lr,
      lr * radius_per_rate(settings, group.outputs(), group.inputs(), group.scale),
      static_cast<float>(damping_shift(settings, group.outputs(), group.inputs(), group.scale))};
  const Method& method = method_for(group.role, settings);
  Update update{group, method.make(context)};
  if (group.role == Role::table) return update;

  const auto shrink = [rate, lambda = settings.weight_decay](Index step) {
    return 1 - lambda * rate(step);
  };
  if (group.role == Role::factors && settings.decay_rule == DecayRule::split) {
    // Each factor takes the root of the decay, so that W takes it once and the step keeps its size.
    update.decay = scalars_.add([shrink](Index step) { return std::sqrt(shrink(step)); });
    update.step_scale = scalars_.add([shrink](Index step) { return 1 / std::sqrt(shrink(step)); });
  } else {
    update.decay = scalars_.add(shrink);
  }
  if (group.role != Role::factors) return update;
  if (settings.rebalance_every > 0) update.rebalancer.emplace(context);
  // Damping ties a rule to the gauge, and bounds the drift.
  if (method.ignores_gauge && context.damping == 0) update.drift_guard.emplace(context);
  if (readings) update.meter.emplace(context, readings);
  return update;
}

void Optimizer::step(Device& device, bool diagnose) const {
  if (clip_norm_ > 0) clip(device);
  for (const Update& update : updates_) {
    update.rule->compute_step(device);
    if (diagnose && update.meter) (*update.meter)(device);
    for (const Parameters& stack : {update.group.dense, update.group.a, update.group.b}) {
      if (stack.value) {
        device.combine(stack.value, update.decay, stack.value, update.step_scale, stack.gradient);
      }
    }
    if (update.rebalancer) (*update.rebalancer)(device, *update.rule);
    if (update.drift_guard) (*update.drift_guard)(device, *update.rule);
  }
}

void Optimizer::clip(Device& device) const {
  const Tensor parts = gradients_.reshape(kNormParts, 1, gradients_.size() / kNormParts);
  device.norms(partial_norms_, parts);
  device.norms(clip_factor_, partial_norms_.flat());
  device.map(clip_factor_, Function::clip_factor, clip_factor_, {}, clip_norm_);
  device.scale(parts, clip_factor_);
}

}  // namespace loramuon
