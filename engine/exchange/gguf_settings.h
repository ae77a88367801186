#pragma once

#include "engine/exchange/gguf_weights.h"

namespace loramuon {

// The config.json that says what a GGUF file's keys say.
Json settings_of_gguf(const GgufWeights& file);

}  // namespace loramuon
