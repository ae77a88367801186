// The table of optimizers: their defaults, and their cost by the paper's accounting.
#pragma once

#include <span>
#include <string_view>

#include "optim/rule.h"

namespace loramuon {

// One matrix [out, in], dense if the rank is 0.
struct MatrixShape {
  double out, in, rank;
};

struct Cost {
  double flops = 0, state_elements = 0;
};

struct Method {
  std::string_view name;
  bool trains_dense;
  bool spectral;  // its rate is a spectral radius; otherwise it is the step of each element
  DecayRule decay_rule;
  double scratch_lr, finetune_lr;
  std::unique_ptr<Rule> (*make)(const RuleContext&);
  Cost (*cost)(const MatrixShape&, const OptimizerSettings&);
  bool ignores_gauge = false;  // its step in W is the same however W is factored
};

std::span<const Method> all_methods();
const Method& method_named(std::string_view name);

// Embeddings and vectors always use AdamW; the head uses Muon unless all else uses AdamW.
const Method& method_for(Role role, const OptimizerSettings& settings);

// Sets every optional value that has a default.
OptimizerSettings with_defaults(OptimizerSettings settings, bool has_adapters, bool pretrained);

// The best rate of a fine-tune falls as it grows longer: the factor from a run of `steps` to one of
// `other_steps`. docs/finetuning.md has the measurements.
double rate_factor(Index steps, Index other_steps);

// The step radius in A B^T over the learning rate.
double radius_per_rate(const OptimizerSettings& settings, Index outputs, Index inputs,
                       double adapter_scale);
// The delta added to both Gram matrices.
double damping_shift(const OptimizerSettings& settings, Index outputs, Index inputs,
                     double adapter_scale);

}  // namespace loramuon
