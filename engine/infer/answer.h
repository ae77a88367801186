// Text that a model adds to a prompt.
#pragma once

#include "data/io/text.h"
#include "engine/infer/generator.h"
#include "engine/infer/sampling.h"
#include "kernels/random.h"

namespace loramuon {

struct Answer {
  TokenList ids;  // with the end token, if it came
  std::string text;
  bool stopped = false;        // by an end token
  double log_probability = 0;  // of those ids, under the model itself
};

struct AnswerSettings {
  Index most_tokens = 0;
  Sampling sampling;
  bool drops_added_space = false;  // from the start of the text, if the tokenizer adds one there
};

// Samples an answer, token by token.
class TextDecoder final : public Decoder {
 public:
  // `show` gets the text as it comes, in whole UTF-8 characters.
  TextDecoder(const Tokenizer& tokenizer, TokenList prompt, const AnswerSettings& settings,
              const Random& random, TextSink show = {});

  void advance(const Prediction& prediction) override;

  const Answer& answer() const { return answer_; }
  const Random& random() const { return random_; }

 private:
  Token choose(const Prediction& prediction);

  const Tokenizer& tokenizer_;
  AnswerSettings settings_;
  Random random_;
  TextSink show_;
  TokenList seen_;  // all tokens, even those that have left the context
  Answer answer_;
  std::string unshown_;  // the first bytes of a character
};

// One answer, on a generator that is idle.
Answer continue_prompt(Generator& generator, const Tokenizer& tokenizer, const TokenList& prompt,
                       const AnswerSettings& settings, Random& random, const TextSink& show = {});
// [tokens, vocabulary]: the logits after each of the tokens, fed one by one.
std::vector<float> logits_after_each(Generator& generator, const TokenList& tokens);

// Takes from `bytes` all but a last character that may yet be completed. What cannot be UTF-8
// becomes U+FFFD.
std::string take_whole_characters(std::string& bytes, bool is_last);

}  // namespace loramuon
