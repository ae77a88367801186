#pragma once

#include <optional>
#include <string>

#include "kernels/tensor.h"

namespace loramuon {

enum class DecayRule : std::uint8_t { split, factorwise };

// An unset value takes the method's default; see `Method`.
struct OptimizerSettings {
  std::string name;
  std::optional<double> lr;
  double momentum = 0.9;
  bool nesterov = false;
  bool curvature = false;    // LoRA-Muon takes PoLoRA's direction
  bool shape_factor = true;  // the radius has sqrt(out / in); the method decides
  double weight_decay = 0.01;
  std::optional<DecayRule> decay_rule;
  std::optional<double> embedding_lr;
  std::optional<double> head_lr;                     // follows lr
  double beta1 = 0.9, beta2 = 0.95, epsilon = 1e-8;  // AdamW's
  double clip_norm = 0;
  std::optional<double> damping;  // over the peak step radius
  Index rebalance_every = 0;
  double rebalance_exponent = 1;
  Index power_iterations = 4;
  std::optional<double> rite_beta2;  // a moving average of the second moment in place of its sum
};

enum class ScheduleKind : std::uint8_t { linear, cosine, constant };

struct Schedule {
  ScheduleKind kind = ScheduleKind::constant;
  Index steps = 1, warmup_steps = 0;

  // The fraction of the peak rate at `step`, counted from 1. Decay ends one step short of zero.
  double at(Index step) const;
};

}  // namespace loramuon
