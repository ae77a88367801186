#pragma once

#include "data/tokenizer/tokenizer.h"
#include "engine/exchange/sampling_settings.h"

namespace loramuon {

// Makes each of the tokens less likely.
void penalize_repetition(std::span<float> logits, TokenList seen, double penalty);

// `uniform` is a random number in [0, 1).
Token pick_token(std::span<const float> logits, const Sampling& sampling, double uniform);

}  // namespace loramuon
