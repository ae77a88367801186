#pragma once

#include "engine/objective/objective.h"

namespace loramuon {

// The one that the config names. Its arguments must outlive it.
std::unique_ptr<Objective> make_objective(const ModelSpec& spec, const Splits& data,
                                          const Policy& policy);

}  // namespace loramuon
