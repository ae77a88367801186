// How a model asks to be sampled, as `transformers` and llama.cpp each store it.
#pragma once

#include "data/io/json.h"

namespace loramuon {

struct Sampling {
  double temperature = 1;  // 0 is greedy
  Index top_k = 0;         // 0 is all
  double top_p = 1;        // keeps the likeliest tokens that make up this much
  double repetition_penalty = 1;

  bool operator==(const Sampling&) const = default;
};

// What `transformers` makes of a model's generation_config.json.
Sampling default_sampling(const Json& generation_config);

// The keys general.sampling.* of a GGUF file. llama.cpp's own defaults differ from ours, so all are
// set.
Json gguf_sampling_keys(const Sampling& sampling, Index context);
// The same settings back, as members of a generation_config.json.
Json generation_config_of_gguf(const Json& keys);

}  // namespace loramuon
