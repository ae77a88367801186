// How long and how fast `finetune` trains. docs/finetuning.md has the runs behind these rules.
#pragma once

#include "engine/job/splits.h"

namespace loramuon {

class Hyperparameters {
 public:
  Hyperparameters(const Config& config, const LoadedCorpus& corpus);

  double epochs() const;
  double dropout() const;
  double adversarial_epsilon() const;
  double adversarial_weight_epsilon() const;
  // The peak rate of LoRA-Muon with curvature, for the schedule as it is in the end.
  double rate(const ModelSpec& spec, Index steps, double epochs) const;

 private:
  // What repeating an example does depends on its answer.
  enum class Answers : std::uint8_t {
    labels,  // the score goes on rising, well after the held-out loss has turned
    prose,   // one wording of many is learned by heart, and the held-out loss suffers
    other
  };

  ObjectiveConfig objective_;
  Index rows_;  // with those that are held out
  Answers answers_ = Answers::other;
};

}  // namespace loramuon
