#pragma once

#include "data/chat/answer_spans.h"
#include "data/corpus/content.h"

namespace loramuon {

enum class TrainOn : std::uint8_t { assistant, last, all };

struct ExampleSettings {
  bool chat = false;  // pairs go through the template too
  std::string system;
  TrainOn train_on = TrainOn::assistant;
  std::string date;
  Value template_variables;  // a dict, or null
};

// The data has conversations, and the model no template.
struct TemplateNeeded : DataError {
  using DataError::DataError;
};

// Content::reference, without any end token that the record spells.
std::string reference_of(const Content& content, const Tokenizer& tokenizer);

// Turns what a record says into text with targets, and that into ids.
class ExampleMaker {
 public:
  // The note on a record that gives no example, because the template cannot write its answer.
  static constexpr const char* kUnwrittenCalls =
      "whose answer is a tool call, which the chat template leaves out: skipped";

  ExampleMaker(ExampleSettings settings, const TokenizerSpec& spec, const Tokenizer& tokenizer)
      : settings_(std::move(settings)), spec_(spec), tokenizer_(tokenizer) {}

  // These add to the content's notes. See `mark_answers` for why there may be several.
  std::vector<MarkedText> texts_of(Content& content);
  std::vector<Example> examples_of(Content& content);

  // What generation must be given, to write the last answer as training taught it.
  TokenList prompt_of(Content& content);

  bool uses_template(const Content& content) const;
  // The token that ends the template's turns, if one was used and has such a token.
  std::optional<Token> turn_end() const;

 private:
  const ChatTemplate& chat_template();
  Conversation conversation_of(const Content& content);
  std::vector<MarkedText> through_template(Content& content);
  MarkedText without_template(Content& content) const;
  void note_special_tokens(Content& content) const;

  ExampleSettings settings_;
  const TokenizerSpec& spec_;
  const Tokenizer& tokenizer_;
  std::optional<ChatTemplate> chat_;  // parsed on first use, since most data needs none
};

}  // namespace loramuon
