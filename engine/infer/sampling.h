#pragma once

#include "data/tokenizer/tokenizer.h"
#include "engine/exchange/sampling_settings.h"

namespace loramuon {

// Makes each of the tokens less likely.
void penalize_repetition(std::span<float> logits, TokenList seen, double penalty);

// `uniform` is a random number in [0, 1).
Token pick_token(std::span<const float> logits, const Sampling& sampling, double uniform);
// The same at temperature 1, with no top-k or top-p. Since it is given the log of the softmax's
// denominator, it stops at its token, which is usually among the first few thousand.
Token pick_from_softmax(std::span<const float> logits, double log_total, double uniform);

}  // namespace loramuon
