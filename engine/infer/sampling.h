#pragma once

#include "data/tokenizer/tokenizer.h"

namespace loramuon {

struct Sampling {
  double temperature = 1;  // 0 is greedy
  Index top_k = 0;         // 0 is all
};

// `uniform` is a random number in [0, 1).
Token pick_token(std::span<const float> logits, const Sampling& sampling, double uniform);

}  // namespace loramuon
