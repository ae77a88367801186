#pragma once

#include <optional>

#include "optim/diagnostics.h"
#include "optim/gauge.h"
#include "optim/rule.h"

namespace loramuon {

struct OptimizerSetup {
  OptimizerSettings settings;  // with defaults filled in
  Schedule schedule;
  bool diagnostics = false;
  Collectives* collectives = nullptr;
};

// Gives each group of parameters its rule, and applies clipping, weight decay and rebalancing.
class Optimizer {
 public:
  // `gradients` is the flat buffer that holds all the groups' gradients.
  Optimizer(Arenas& arenas, const std::vector<ParameterGroup>& groups, const Tensor& gradients,
            const OptimizerSetup& setup);

  // The scalars of the step must be on the device. Destroys the gradients.
  void step(Device& device, bool diagnose = false) const;

  const StepScalars& scalars() const { return scalars_; }
  const std::vector<NamedTensor>& state() const { return state_; }
  // What a diagnosed step leaves for StepMeter::summarize.
  const Tensor& readings() const { return readings_; }

 private:
  struct Update {
    ParameterGroup group;
    std::unique_ptr<Rule> rule;
    Scalar decay = 1, step_scale = 1;  // x <- decay x + step_scale dx
    std::optional<Rebalancer> rebalancer;
    std::optional<DriftGuard> drift_guard;
    std::optional<StepMeter> meter;
  };

  Update plan_update(Arenas& arenas, const ParameterGroup& group, const OptimizerSetup& setup,
                     const Tensor& readings);
  void clip(Device& device) const;

  StepScalars scalars_;
  std::vector<NamedTensor> state_;
  std::vector<Update> updates_;
  Tensor gradients_, partial_norms_, clip_factor_, readings_;
  float clip_norm_;
};

}  // namespace loramuon
