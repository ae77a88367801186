// What a run minimizes. To the model, every objective is cross-entropy with a weight for each
// target: the gradient of the loss is that of -sum(weight log p(target)).
#pragma once

#include <map>

#include "engine/job/splits.h"
#include "engine/objective/batch_sampler.h"
#include "engine/objective/reference.h"

namespace loramuon {

// How a step, or a validation, went.
struct Metrics {
  double loss = 0;
  std::map<std::string, double> figures;  // by their keys in metrics.jsonl
  Index targets = 0;                      // that the loss is a mean over, for SFT and GRPO

  // From sums to means.
  Metrics divided_by(Index count) const {
    Metrics mean = *this;
    mean.loss /= static_cast<double>(count);
    for (auto& [key, figure] : mean.figures) figure /= static_cast<double>(count);
    return mean;
  }
};

// Every rank must call its methods alike.
class Objective {
 public:
  Objective(const ModelSpec& spec, const Splits& data, const Policy& policy)
      : config_(spec.config), data_(data), policy_(policy), sampler_(data.train, config_.seed) {}
  Objective(const Objective&) = delete;
  Objective& operator=(const Objective&) = delete;
  virtual ~Objective() = default;

  // The examples of a step, from the seed, the step and the weights. There may be none.
  virtual const Batch& draw(Index step) = 0;
  // -d loss / d log p, for each target of one of those examples. It may read only the
  // log-probabilities of that example and its pair, and several threads may ask at once.
  virtual float weight(Index example, const LogProbs& log_probs) const = 0;
  // Of that step, from the log-probabilities of all its examples.
  virtual Metrics metrics(const LogProbs& log_probs) const = 0;
  // On the held-out data. Nothing if a signal came.
  virtual std::optional<Metrics> validate() = 0;

  // If all targets have one weight that needs no log-probabilities, the loss is their weighted sum,
  // and a device can take a step without waiting for the host.
  virtual bool has_one_weight() const { return false; }
  // What the latest step has sampled, for rollouts.json. Null if it samples nothing.
  virtual Json rollouts() const { return {}; }
  // Null unless it needs one. That must be loaded or computed before all else.
  virtual Reference* reference() { return nullptr; }

 protected:
  const Config& config_;
  const Splits& data_;
  Policy policy_;
  BatchSampler sampler_;
  Batch batch_;
};

}  // namespace loramuon
