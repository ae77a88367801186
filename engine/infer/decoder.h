#pragma once

#include "data/tokenizer/tokenizer.h"
#include "kernels/device.h"

namespace loramuon {

// What a model predicts after one sequence. The logits stay on the device until they are asked for.
struct Prediction {
  Token top_token = 0;
  float top_log_probability = 0;
  Device& device;
  Tensor logits;                  // [1, vocabulary], or only those of `tokens`
  std::span<const Token> tokens;  // ascending; empty for all

  std::vector<float> all_logits() const { return device.read(logits); }
  std::vector<float> logits_of(std::span<const Token> wanted) const {
    const std::vector<float> all = all_logits();
    std::vector<float> found;
    for (const Token token : wanted)
      found.push_back(
          all[tokens.empty() ? token : std::ranges::lower_bound(tokens, token) - tokens.begin()]);
    return found;
  }
};

// One sequence in a Generator, and the rule by which it goes on.
class Decoder {
 public:
  Decoder(TokenList prompt, Index most_tokens)
      : tokens(std::move(prompt)), longest(std::ssize(tokens) + most_tokens) {}
  Decoder(const Decoder&) = delete;
  Decoder& operator=(const Decoder&) = delete;
  virtual ~Decoder() = default;

  // Is given what follows `tokens`. It sets `is_done`, or changes the tokens after the prompt.
  virtual void advance(const Prediction& prediction) = 0;

  TokenList tokens;
  Index longest;  // that `tokens` may get
  bool is_done = false;
};

}  // namespace loramuon
