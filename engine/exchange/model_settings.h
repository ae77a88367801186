#pragma once

#include "data/io/json.h"
#include "model/architecture.h"

namespace loramuon {

// From a Hugging Face config.json. Refuses, by name, what the layers cannot compute.
Architecture read_architecture(const Json& settings, const std::string& name);

}  // namespace loramuon
