#pragma once

#include <map>
#include <optional>

#include "data/chat/conversation.h"
#include "data/chat/jinja.h"
#include "data/tokenizer/tokenizer_spec.h"

namespace loramuon {

// A model's templates, with the variables that `transformers` gives them.
class ChatTemplate {
 public:
  // The spec must have a template. `date` is what strftime_now gives.
  ChatTemplate(const TokenizerSpec& spec, const Tokenizer& tokenizer, std::string date);

  std::string render(const Conversation& conversation, bool with_generation_prompt) const;

  // What ends an assistant's turn: this template's own marker first, if it has one, and then the
  // model's end tokens.
  const std::vector<std::string>& turn_ends() const { return turn_ends_; }

 private:
  std::string own_turn_end(const Tokenizer& tokenizer) const;

  jinja::Template usual_;
  std::optional<jinja::Template> for_tools_;
  Value variables_;
  std::string date_;
  std::vector<std::string> turn_ends_;
};

// ChatML. Where <|im_end|> is no end token of the model, an adapter could hardly learn it, and
// answers end in the model's own.
std::string chatml_template(const Tokenizer& tokenizer);
// The latest prompt, `separator` unless it ends in white space, and the answer: as pairs are
// joined with no template.
std::string plain_template(const Tokenizer& tokenizer, const std::string& separator);
// The template, with a system prompt for conversations that have none.
std::string with_system_prompt(const std::string& source, const std::string& prompt);

}  // namespace loramuon
