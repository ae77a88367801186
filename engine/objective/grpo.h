// Group relative policy optimization (Shao et al., 2024), with one update for each rollout and no
// reference. Each prompt gets a group of sampled answers, and within a group:
//   advantage = (reward - the mean) / (the sample standard deviation + 1e-4)
//   loss      = -sum(advantage log p(answer)) / the tokens of all answers in the batch
#pragma once

#include <numeric>

#include "engine/objective/objective.h"
#include "engine/objective/rollouts.h"
#include "engine/run/signals.h"

namespace loramuon {

class Grpo final : public Objective {
 public:
  Grpo(const ModelSpec& spec, const Splits& data, const Policy& policy)
      : Objective(spec, data, policy), rollouts_(spec, policy) {}

  const Batch& draw(Index step) override {
    const std::vector<Index> records = sampler_.draw_examples(step, config_.train.batch_size);
    groups_ = rollouts_.sample(data_.train, records, step);
    batch_ = {};
    advantages_.clear();
    for (const Group& group : groups_) add_group(group);
    step_ = summarize(groups_);
    step_.figures["groups_without_signal"] =
        1 - static_cast<double>(batch_.group_sizes.size()) / static_cast<double>(groups_.size());
    return batch_;
  }

  float weight(Index example, const LogProbs& /*log_probs*/) const override {
    return static_cast<float>(advantages_[example] / static_cast<double>(step_.targets));
  }

  Metrics metrics(const LogProbs& log_probs) const override {
    Metrics metrics = step_;
    for (Index i = 0; i < batch_.size(); ++i) metrics.loss -= weight(i, log_probs) * log_probs[i];
    return metrics;
  }

  // The loss of greedy answers is minus their reward, so that lower is better, as everywhere.
  std::optional<Metrics> validate() override {
    constexpr Index kPromptsAtATime = 128;
    std::vector<Group> groups;
    for (Index first = 0; first < data_.validation.rows(); first += kPromptsAtATime) {
      if (policy_.processes.total(stop_requested() ? 1 : 0) > 0) return std::nullopt;
      std::vector<Index> records(std::min(kPromptsAtATime, data_.validation.rows() - first));
      std::iota(records.begin(), records.end(), first);
      for (Group& group : rollouts_.answer_greedily(data_.validation, records))
        groups.push_back(std::move(group));
    }
    Metrics metrics = summarize(groups);
    metrics.loss -= metrics.figures["reward"];
    return metrics;
  }

  Json rollouts() const override { return rollouts_.describe(groups_); }

 private:
  // A group with equal rewards has no gradient. Equal answers become one, with the sum of theirs.
  void add_group(const Group& group) {
    constexpr double kEpsilon = 1e-4;
    const std::vector<double>& rewards = group.rewards;
    if (std::ranges::min(rewards) == std::ranges::max(rewards)) return;
    const auto count = static_cast<double>(rewards.size());
    const double mean = std::accumulate(rewards.begin(), rewards.end(), 0.0) / count;
    double variance = 0;
    for (const double reward : rewards) variance += (reward - mean) * (reward - mean) / (count - 1);
    std::map<TokenList, double> advantages;
    for (std::size_t i = 0; i < rewards.size(); ++i)
      advantages[group.answers[i]] += (rewards[i] - mean) / (std::sqrt(variance) + kEpsilon);
    for (const auto& [answer, advantage] : advantages) {
      batch_.examples.push_back(answer_to(group.prompt, answer));
      advantages_.push_back(advantage);
    }
    batch_.group_sizes.push_back(std::ssize(advantages));
  }

  static Metrics summarize(const std::vector<Group>& groups) {
    Metrics sum;
    Index answers = 0;
    for (const Group& group : groups) {
      for (const double reward : group.rewards) sum.figures["reward"] += reward;
      for (const TokenList& answer : group.answers) sum.targets += std::ssize(answer);
      answers += std::ssize(group.answers);
    }
    sum.figures["answer_tokens"] = static_cast<double>(sum.targets);
    return sum.divided_by(answers);
  }

  Rollouts rollouts_;
  std::vector<Group> groups_;
  std::vector<double> advantages_;  // for each example of the batch
  Metrics step_;
};

}  // namespace loramuon
