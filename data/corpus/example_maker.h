#pragma once

#include "data/chat/answer_spans.h"
#include "data/corpus/forms.h"

namespace loramuon {

enum class TrainOn : std::uint8_t { assistant, last, all };

struct ExampleSettings {
  bool chat = false;  // pairs go through the template too
  std::string system;
  TrainOn train_on = TrainOn::assistant;
  std::string date;
};

// The data has conversations, and the model no template.
struct TemplateNeeded : DataError {
  using DataError::DataError;
};

// Turns what a record says into text with targets, and that into ids.
class ExampleMaker {
 public:
  ExampleMaker(ExampleSettings settings, const TokenizerSpec& spec, const Tokenizer& tokenizer)
      : settings_(std::move(settings)), spec_(spec), tokenizer_(tokenizer) {}

  MarkedText text_of(const Content& content);
  Example example_of(const Content& content);

  // The token that ends the template's turns, if one was used and has such a token.
  std::optional<Token> turn_end() const;

 private:
  bool uses_template(const Content& content) const;
  MarkedText through_template(Conversation conversation);

  ExampleSettings settings_;
  const TokenizerSpec& spec_;
  const Tokenizer& tokenizer_;
  std::optional<ChatTemplate> chat_;  // parsed on first use, since most data needs none
};

}  // namespace loramuon
