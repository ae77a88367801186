// Direct preference optimization (Rafailov et al., 2023), over pairs of answers:
//   margin = beta ((log p(chosen) - log ref(chosen)) - (log p(rejected) - log ref(rejected)))
//   loss   = the mean of -log sigmoid(margin), plus sft_weight times SFT's on the chosen answers
#pragma once

#include "engine/objective/objective.h"
#include "engine/score/uncertainty.h"

namespace loramuon {

// Example 2i is the chosen answer of pair i, and example 2i + 1 the rejected one.
class Dpo final : public Objective {
 public:
  using Objective::Objective;

  const Batch& draw(Index step) override {
    const std::vector<Index> records = sampler_.draw_examples(step, config_.train.batch_size);
    batch_ = {};
    for (const Index record : records) add_pair(data_.train, record, batch_);
    step_ = {reference_.of_training(records), chosen_targets(batch_)};
    return batch_;
  }

  float weight(Index example, const LogProbs& log_probs) const override {
    const ObjectiveConfig& settings = config_.objective;
    const double pull = settings.beta * sigmoid(-margin(example / 2, log_probs, step_)) /
                        static_cast<double>(config_.train.batch_size);
    const double supervised = settings.sft_weight / static_cast<double>(step_.chosen_targets);
    return static_cast<float>(example % 2 == 0 ? pull + supervised : -pull);
  }

  Metrics metrics(const LogProbs& log_probs) const override { return metrics_of(log_probs, step_); }

  std::optional<Metrics> validate() override {
    Pairs pairs{reference_.of_validation()};
    const auto add = [&](Index record, Batch& batch) {
      add_pair(data_.validation, record, batch);
      pairs.chosen_targets += std::ranges::count(batch.examples[batch.size() - 2].targets, 1);
    };
    const auto log_probs = policy_.log_probs(data_.validation.rows(), add, Arithmetic::validation);
    return log_probs ? std::optional(metrics_of(*log_probs, pairs)) : std::nullopt;
  }

  Reference* reference() override { return &reference_; }

 private:
  struct Pairs {
    LogProbs reference;
    Index chosen_targets = 0;
  };

  static void add_pair(const Dataset& data, Index record, Batch& batch) {
    batch.add(data, data.row(record));
    batch.add(data, data.feedback(record).rejected);
    batch.group_sizes.push_back(2);
  }

  static Index chosen_targets(const Batch& batch) {
    Index count = 0;
    for (Index i = 0; i < batch.size(); i += 2)
      count += std::ranges::count(batch.examples[i].targets, 1);
    return count;
  }

  double margin(Index pair, const LogProbs& log_probs, const Pairs& pairs) const {
    const auto log_ratio = [&](Index i) { return double{log_probs[i]} - pairs.reference[i]; };
    return config_.objective.beta * (log_ratio(2 * pair) - log_ratio(2 * pair + 1));
  }

  Metrics metrics_of(const LogProbs& log_probs, const Pairs& pairs) const {
    const Index count = std::ssize(log_probs) / 2;
    Metrics sum;
    for (Index pair = 0; pair < count; ++pair) {
      const double x = margin(pair, log_probs, pairs);
      sum.loss += std::max(-x, 0.0) + std::log1p(std::exp(-std::abs(x)));  // -log sigmoid(x)
      sum.figures["preference_accuracy"] += x > 0 ? 1 : 0;
      sum.figures["margin"] += x;
      sum.figures["chosen_log_prob"] += log_probs[2 * pair];
      sum.figures["rejected_log_prob"] += log_probs[2 * pair + 1];
    }
    const double supervised =
        -sum.figures["chosen_log_prob"] / static_cast<double>(pairs.chosen_targets);
    Metrics mean = sum.divided_by(count);
    mean.loss += config_.objective.sft_weight * supervised;
    return mean;
  }

  Reference reference_{config_, data_, policy_, add_pair};
  Pairs step_;
};

}  // namespace loramuon
