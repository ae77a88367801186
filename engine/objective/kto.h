// Kahneman-Tversky optimization (Ethayarajh et al., 2024), over answers that are good or bad. With
// r = log p(answer) - log ref(answer), and z the mean r of prompts with other prompts' answers, at
// least 0 and with no gradient:
//   margin = beta (r - z) for a good answer, and beta (z - r) for a bad one
//   loss   = the mean of 1 - sigmoid(margin)
#pragma once

#include "engine/objective/objective.h"
#include "engine/score/uncertainty.h"

namespace loramuon {

// The reference has two entries for a record: for its own answer, and for the mismatched one.
class Kto final : public Objective {
 public:
  using Objective::Objective;

  const Batch& draw(Index step) override {
    const std::vector<Index> records = sampler_.draw_examples(step, config_.train.batch_size);
    Batch mismatched;
    batch_ = {};
    step_ = {reference_.of_training(records)};
    for (const Index record : records) {
      batch_.add(data_.train, data_.train.row(record));
      mismatched.examples.push_back(mismatched_answer(data_.train, record));
      step_.are_good.push_back(data_.train.feedback(record).is_good);
    }
    step_.z = estimate_kl(policy_.log_probs(mismatched, Arithmetic::training), step_);
    return batch_;
  }

  float weight(Index example, const LogProbs& log_probs) const override {
    const double x = margin(example, log_probs, step_);
    const double pull =
        config_.objective.beta * sigmoid(x) * sigmoid(-x) / static_cast<double>(batch_.size());
    return static_cast<float>(step_.are_good[example] ? pull : -pull);
  }

  Metrics metrics(const LogProbs& log_probs) const override { return metrics_of(log_probs, step_); }

  std::optional<Metrics> validate() override {
    const auto both = policy_.log_probs(
        data_.validation.rows(),
        [&](Index record, Batch& batch) { add_both(data_.validation, record, batch); },
        Arithmetic::validation);
    if (!both) return std::nullopt;
    Answers answers{reference_.of_validation()};
    LogProbs own;
    LogProbs mismatched;
    for (Index record = 0; record < data_.validation.rows(); ++record) {
      own.push_back((*both)[2 * record]);
      mismatched.push_back((*both)[2 * record + 1]);
      answers.are_good.push_back(data_.validation.feedback(record).is_good);
    }
    answers.z = estimate_kl(mismatched, answers);
    return metrics_of(own, answers);
  }

  Reference* reference() override { return &reference_; }

 private:
  struct Answers {
    LogProbs reference;
    std::vector<bool> are_good;
    double z = 0;
  };

  // The record's prompt, with the answer of the nearest earlier record that has another prompt.
  Example mismatched_answer(const Dataset& data, Index record) const {
    constexpr Index kMostTries = 64;
    Example own;
    Example other;
    data.read(data.row(record), own);
    for (Index back = 1; back <= std::min(kMostTries, data.rows()); ++back) {
      data.read(data.row((record + data.rows() - back) % data.rows()), other);
      if (!std::ranges::equal(own.prompt(), other.prompt())) break;
    }
    const auto answer = std::span(other.ids).subspan(other.prompt().size());
    const Index room = config_.train.sequence_length + 1 - std::ssize(own.prompt());
    return answer_to(own.prompt(), answer.first(std::min(room, std::ssize(answer))));
  }

  void add_both(const Dataset& data, Index record, Batch& batch) const {
    batch.add(data, data.row(record));
    batch.examples.push_back(mismatched_answer(data, record));
  }

  static double estimate_kl(const LogProbs& mismatched, const Answers& answers) {
    double total = 0;
    for (Index i = 0; i < std::ssize(mismatched); ++i)
      total += double{mismatched[i]} - answers.reference[2 * i + 1];
    return std::max(total / static_cast<double>(mismatched.size()), 0.0);
  }

  double margin(Index i, const LogProbs& log_probs, const Answers& answers) const {
    const double r = double{log_probs[i]} - answers.reference[2 * i];
    return config_.objective.beta * (answers.are_good[i] ? r - answers.z : answers.z - r);
  }

  Metrics metrics_of(const LogProbs& log_probs, const Answers& answers) const {
    Metrics sum;
    std::map<std::string, double> by_verdict;
    for (Index i = 0; i < std::ssize(log_probs); ++i) {
      const double x = margin(i, log_probs, answers);
      sum.loss += sigmoid(-x);
      sum.figures["preference_accuracy"] += x > 0 ? 1 : 0;
      sum.figures["margin"] += x;
      by_verdict[answers.are_good[i] ? "chosen_log_prob" : "rejected_log_prob"] += log_probs[i];
    }
    Metrics mean = sum.divided_by(std::ssize(log_probs));
    for (const auto& [key, total] : by_verdict) {
      const Index count =
          std::count(answers.are_good.begin(), answers.are_good.end(), key == "chosen_log_prob");
      mean.figures[key] = total / static_cast<double>(count);
    }
    mean.figures["kl"] = answers.z;
    return mean;
  }

  Reference reference_{
      config_, data_, policy_,
      [this](const Dataset& data, Index record, Batch& batch) { add_both(data, record, batch); }};
  Answers step_;
};

}  // namespace loramuon
