#pragma once

#include "data/io/json.h"
#include "data/tokenizer/tokenizer.h"

namespace loramuon {

struct Sampling {
  double temperature = 1;  // 0 is greedy
  Index top_k = 0;         // 0 is all
  double top_p = 1;        // keeps the likeliest tokens that make up this much
  double repetition_penalty = 1;
};

// What `transformers` makes of a model's generation_config.json.
Sampling default_sampling(const Json& generation_config);

// Makes each of the tokens less likely.
void penalize_repetition(std::span<float> logits, TokenList seen, double penalty);

// `uniform` is a random number in [0, 1).
Token pick_token(std::span<const float> logits, const Sampling& sampling, double uniform);

}  // namespace loramuon
