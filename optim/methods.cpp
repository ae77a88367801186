#include "optim/methods.h"

#include <algorithm>
#include <array>
#include <cmath>

namespace loramuon {
namespace {

constexpr double kSign = kSignSteps;
constexpr double kRoot = kInverseRootSteps;

// first (m + n) k^2 + second k^3
double pair_flops(const MatrixShape& shape, double first, double second) {
  return (first * (shape.out + shape.in) + second * shape.rank) * shape.rank * shape.rank;
}

double elements(const MatrixShape& shape) {
  return shape.rank > 0 ? (shape.out + shape.in) * shape.rank : shape.out * shape.in;
}

Cost adamw_cost(const MatrixShape& shape, const OptimizerSettings& /*settings*/) {
  constexpr double kFlopsPerElement = 12;
  return {kFlopsPerElement * elements(shape), 2 * elements(shape)};
}

Cost muon_cost(const MatrixShape& shape, const OptimizerSettings& /*settings*/) {
  if (shape.rank > 0) return {pair_flops(shape, 4 * kSign, 4 * kSign), elements(shape)};
  const auto [m, n] = std::minmax(shape.out, shape.in);
  return {kSign * (4 * n + 2 * m) * m * m, elements(shape)};
}

// Counted from the code, since the paper has neither.
Cost curved_cost(const MatrixShape& shape, double squares) {
  return {pair_flops(shape, 12 + 4 * kSign, squares + 4 * kSign),
          elements(shape) + shape.out + shape.in};
}
constexpr double kEigenvalue = 20;  // ten products
Cost polora_cost(const MatrixShape& shape, const OptimizerSettings& /*settings*/) {
  return curved_cost(shape, 16 * kRoot + 6 * kEigenvalue);
}
Cost lora_muon_cost(const MatrixShape& shape, const OptimizerSettings& settings) {
  if (settings.curvature) return curved_cost(shape, 32 * kRoot + 2 * kEigenvalue + 12);
  return {pair_flops(shape, 6 + 4 * kSign, 16 * kRoot + 4 * kSign), elements(shape)};
}

Cost spectron_cost(const MatrixShape& shape, const OptimizerSettings& settings) {
  const double power = 4 * static_cast<double>(settings.power_iterations) * elements(shape);
  return {pair_flops(shape, 4 * kSign, 4 * kSign) + power, elements(shape)};
}

Cost rite_simple_cost(const MatrixShape& shape, const OptimizerSettings& /*settings*/) {
  return {pair_flops(shape, 4 + 4 * kSign, 4 * kSign - 4.0 / 3), elements(shape)};
}

Cost rite_cost(const MatrixShape& shape, const OptimizerSettings& /*settings*/) {
  return {pair_flops(shape, 10 + 2 * kRoot, 128.0 / 3 + 12 * kRoot),
          2 * elements(shape) + 2 * shape.rank * shape.rank + 2};
}

constexpr auto kMethods = std::to_array<Method>({
    {"adamw", true, false, DecayRule::factorwise, 0.01, 0.004, make_adamw, adamw_cost},
    {"muon", true, true, DecayRule::factorwise, 0.1, 0.003, make_muon, muon_cost},
    {"lora_muon", false, true, DecayRule::split, 0.1, 0.025, make_lora_muon, lora_muon_cost, true},
    {"polora", false, true, DecayRule::factorwise, 0.1, 0.1, make_polora, polora_cost},
    {"spectron", false, true, DecayRule::factorwise, 0.1, 0.025, make_spectron, spectron_cost},
    {"lora_rite", false, false, DecayRule::factorwise, 0.03, 0.003, make_lora_rite, rite_cost,
     true},
    {"lora_rite_simple", false, true, DecayRule::split, 0.1, 0.025, make_lora_rite_simple,
     rite_simple_cost, true},
});

}  // namespace

std::span<const Method> all_methods() { return kMethods; }

const Method& method_named(std::string_view name) {
  for (const Method& method : kMethods) {
    if (method.name == name) return method;
  }
  throw InputError("optimizer.name: there is no optimizer '{}'", name);
}

const Method& method_for(Role role, const OptimizerSettings& settings) {
  if (role == Role::table || settings.name == "adamw") return method_named("adamw");
  return method_named(role == Role::head ? "muon" : std::string_view(settings.name));
}

OptimizerSettings with_defaults(OptimizerSettings settings, bool has_adapters, bool pretrained) {
  if (settings.name.empty()) settings.name = has_adapters ? "lora_muon" : "muon";
  const Method& method = method_named(settings.name);
  constexpr double kDenseAdamWFinetuneRate = 1e-4;
  const bool dense_adamw = !has_adapters && !method.spectral;
  const double finetune_lr = dense_adamw ? kDenseAdamWFinetuneRate : method.finetune_lr;
  if (!settings.lr) settings.lr = pretrained ? finetune_lr : method.scratch_lr;
  if (!settings.embedding_lr) settings.embedding_lr = pretrained ? kDenseAdamWFinetuneRate : 0.1;
  if (!settings.decay_rule) settings.decay_rule = method.decay_rule;
  if (settings.name == "polora") {  // as published
    settings.nesterov = true;
    settings.shape_factor = false;
    settings.damping = settings.damping.value_or(0);
  }
  if (!settings.damping) settings.damping = pretrained && !method.trains_dense ? 0.5 : 0;
  return settings;
}

double rate_factor(Index steps, Index other_steps) {
  constexpr double kExponent = 0.25;
  return std::pow(static_cast<double>(steps) / static_cast<double>(other_steps), kExponent);
}

double radius_per_rate(const OptimizerSettings& settings, Index outputs, Index inputs,
                       double adapter_scale) {
  if (!settings.shape_factor) return 1 / adapter_scale;
  return std::sqrt(static_cast<double>(outputs) / static_cast<double>(inputs)) / adapter_scale;
}

double damping_shift(const OptimizerSettings& settings, Index outputs, Index inputs,
                     double adapter_scale) {
  // A step of unit elements has a spectral norm near the root of its length.
  const double gain = method_named(settings.name).spectral
                          ? 1
                          : std::pow(static_cast<double>(outputs * inputs), 0.25);
  return settings.damping.value_or(0) * settings.lr.value_or(0) * gain *
         radius_per_rate(settings, outputs, inputs, adapter_scale);
}

}  // namespace loramuon
