#include "engine/objective/objectives.h"

#include "engine/objective/dpo.h"
#include "engine/objective/grpo.h"
#include "engine/objective/kto.h"
#include "engine/objective/sft.h"

namespace loramuon {

std::unique_ptr<Objective> make_objective(const ModelSpec& spec, const Splits& data,
                                          const Policy& policy) {
  switch (spec.config.objective.name) {
    case ObjectiveName::dpo:
      return std::make_unique<Dpo>(spec, data, policy);
    case ObjectiveName::kto:
      return std::make_unique<Kto>(spec, data, policy);
    case ObjectiveName::grpo:
      return std::make_unique<Grpo>(spec, data, policy);
    default:
      return std::make_unique<Sft>(spec, data, policy);
  }
}

}  // namespace loramuon
