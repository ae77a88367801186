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
  // The spec must have a template. `date` is what strftime_now gives. `variables` is a dict or
  // null, and a conversation's own override it.
  ChatTemplate(const TokenizerSpec& spec, const Tokenizer& tokenizer, std::string date,
               const Value& variables = {});

  std::string render(const Conversation& conversation, bool with_generation_prompt) const;

  // Whether its source has the word, such as a role or a variable.
  bool mentions(std::string_view word) const { return sources_.find(word) != std::string::npos; }

  // What ends an assistant's turn: this template's own marker first, if it has one, and then the
  // model's end tokens.
  const std::vector<std::string>& turn_ends() const { return turn_ends_; }

 private:
  std::string own_turn_end(const Tokenizer& tokenizer) const;

  jinja::Template usual_;
  std::optional<jinja::Template> for_tools_;
  Value variables_;
  std::string date_, sources_;
  std::vector<std::string> turn_ends_;
};

// Whether the template is ChatML, and the model has not learned to end a turn in <|im_end|>.
bool has_unlearned_chatml(const TokenizerSpec& spec, const Tokenizer& tokenizer);
// ChatML, with tools. Where <|im_end|> is no end token of the model, an adapter could hardly learn
// it, and answers end in the model's own.
std::string chatml_template(const Tokenizer& tokenizer);
// The latest prompt, `separator` unless it ends in white space, and the answer: as pairs are
// joined with no template.
std::string plain_template(const Tokenizer& tokenizer, const std::string& separator);
// The template, with a system prompt for conversations that have none.
std::string with_system_prompt(const std::string& source, const std::string& prompt);
// Whether it is null, or a dict whose keys a template can take as variables.
bool are_template_variables(const Value& variables);
// The template, with these variables set.
std::string with_variables(const std::string& source, const Value& variables);

}  // namespace loramuon
