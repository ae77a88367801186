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
  bool stopped = false;  // by an end token
};

struct AnswerSettings {
  Index most_tokens = 0;
  Sampling sampling;
  bool drops_added_space = false;  // from the start of the text, if the tokenizer adds one there
};

// `show` gets the text as it comes, in whole UTF-8 characters.
Answer continue_prompt(Generator& generator, const Tokenizer& tokenizer, const TokenList& prompt,
                       const AnswerSettings& settings, Random& random, const TextSink& show = {});

// Takes from `bytes` all but a last character that may yet be completed. What cannot be UTF-8
// becomes U+FFFD.
std::string take_whole_characters(std::string& bytes, bool is_last);

}  // namespace loramuon
