// Supervised training: loss = the mean over all targets of -log p(target).
#pragma once

#include <numeric>

#include "engine/objective/objective.h"

namespace loramuon {

class Sft final : public Objective {
 public:
  using Objective::Objective;

  // It reuses the examples' memory, so that a step allocates nothing.
  const Batch& draw(Index step) override {
    batch_.examples.resize(config_.train.batch_size);
    for (Index i = 0; i < batch_.size(); ++i)
      data_.train.read(sampler_.draw((step - 1) * batch_.size() + i), batch_.examples[i]);
    targets_ = batch_.targets();
    return batch_;
  }

  bool has_one_weight() const override { return true; }
  float weight(Index /*example*/, const LogProbs& /*log_probs*/) const override {
    return 1 / static_cast<float>(targets_);
  }

  Metrics metrics(const LogProbs& log_probs) const override { return mean(log_probs, targets_); }

  std::optional<Metrics> validate() override {
    const Dataset& held_out = data_.validation;
    Index targets = 0;
    const auto add = [&](Index row, Batch& batch) {
      batch.add(held_out, held_out.row(row));
      targets += std::ranges::count(batch.examples.back().targets, 1);
    };
    const auto log_probs = policy_.log_probs(held_out.rows(), add, Arithmetic::validation);
    return log_probs ? std::optional(mean(*log_probs, targets)) : std::nullopt;
  }

 private:
  static Metrics mean(const LogProbs& log_probs, Index targets) {
    const double total = std::accumulate(log_probs.begin(), log_probs.end(), 0.0);
    return {.loss = -total / static_cast<double>(targets), .targets = targets};
  }

  Index targets_ = 0;
};

}  // namespace loramuon
