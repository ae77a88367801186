#include "engine/train/hyperparameters.h"

#include <cmath>

#include "engine/train/weight_scale.h"
#include "optim/methods.h"

namespace loramuon {
namespace {

// A step has a fixed spectral norm, so it does more to a model whose weights are small. The rates
// were found on SmolLM2-135M, whose are among the largest. A toy model's are as they were drawn.
double rate_for_weights(const ModelSpec& spec) {
  constexpr double kScaleAtThatRate = 4, kLeastFactor = 1.0 / 16;
  constexpr Index kWidestToy = 255;
  if (!spec.base || spec.architecture.d_model <= kWidestToy) return 1;
  return std::clamp(weight_scale(spec) / kScaleAtThatRate, kLeastFactor, 1.0);
}

}  // namespace

Hyperparameters::Hyperparameters(const Config& config, const LoadedCorpus& corpus)
    : objective_(config.objective), rows_(corpus.dataset.rows()) {
  // A smaller set has so few steps that it needs them all to be long.
  constexpr Index kFewestRowsOfProse = 100;
  constexpr double kTokensOfAPhrase = 16;
  if (objective_.name != ObjectiveName::sft || !corpus.dataset.has_examples()) return;
  const std::optional<Task> task = config.data.task ? config.data.task : corpus.answers.task();
  const bool is_prose = (task == Task::text || task == Task::number) &&
                        corpus.dataset.shape().mean_targets > kTokensOfAPhrase;
  if (task == Task::label) answers_ = Answers::labels;
  if (is_prose && rows_ >= kFewestRowsOfProse) answers_ = Answers::prose;
}

// Small sets bear repeating; large ones gain little from it.
double Hyperparameters::epochs() const {
  if (objective_.has_reference()) return 1;
  if (answers_ == Answers::labels && rows_ <= 20000)
    return rows_ <= 5000 ? 4 : rows_ <= 12000 ? 3 : 2;
  if (answers_ == Answers::other && rows_ <= 1000) return 3;
  return rows_ <= 5000 ? 2 : 1;
}

double Hyperparameters::dropout() const { return answers_ == Answers::labels ? 0.2 : 0; }

// It doubles the work of a step, so sets that are large enough for one epoch go without.
double Hyperparameters::adversarial_epsilon() const {
  return answers_ == Answers::labels && epochs() > 1 ? 0.05 : 0;
}

// Its gain was measured only on small sets, which overfit most.
double Hyperparameters::adversarial_weight_epsilon() const {
  return answers_ == Answers::labels && rows_ <= 5000 ? 0.0015 : 0;
}

// The lowest ranks move W in few directions, and need longer steps. Long runs need shorter ones,
// and so does data that comes round again. Feedback only adjusts a model that can already answer.
double Hyperparameters::rate(const ModelSpec& spec, Index steps, double epochs) const {
  constexpr double kLowestRankAtThatRate = 8, kRankExponent = 0.75, kMostRepeats = 3;
  const double rate = objective_.name == ObjectiveName::sft ? 0.1
                      : objective_.has_reference()          ? 0.01
                                                            : 0.03;
  const Index steps_at_that_rate = answers_ == Answers::labels ? 700 : 100;
  const double repeat_exponent = answers_ == Answers::labels  ? 0
                                 : answers_ == Answers::prose ? 1.75
                                                              : 0.5;
  const auto rank = static_cast<double>(spec.config.lora.rank);
  const double for_rank = std::pow(std::max(kLowestRankAtThatRate / rank, 1.0), kRankExponent);
  const double for_repeats = std::pow(std::min(epochs, kMostRepeats), -repeat_exponent);
  const double for_length = rate_factor(steps_at_that_rate, std::max(steps, steps_at_that_rate));
  const double factor = rate_for_weights(spec) * for_rank * std::min(for_length, for_repeats);
  return std::stod(fmt::format("{:.2g}", rate * factor));
}

}  // namespace loramuon
