#pragma once

#include "engine/job/job.h"
#include "model/context.h"

namespace loramuon {

// What a job costs, by the FLOP model of docs/paper-model.md.
struct Budget {
  Index steps = 0;
  Index trainable_parameters = 0;
  double flops_per_step = 0;  // the optimizer's included
  double optimizer_flops = 0;
  Flops model_flops;
  double passes = 1;  // of each batch through the model

  double flops_of(double rows, double targets, double scores) const {
    return passes * (rows * model_flops.row + targets * model_flops.target +
                     scores * model_flops.score) +
           optimizer_flops;
  }
  double total_flops() const { return flops_per_step * static_cast<double>(steps); }
};

// Resolves train.compute_match.
Budget budget_of(const ModelSpec& spec);

// Each optimizer's FLOPs and state for this model's block matrices, by the paper's table.
Json compare_method_costs(const ModelSpec& spec);

}  // namespace loramuon
