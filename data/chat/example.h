#pragma once

#include "data/tokenizer/tokenizer.h"

namespace loramuon {

// Bytes of a text.
struct TextSpan {
  std::size_t begin = 0, end = 0;
};

// An example before it is tokenized.
struct MarkedText {
  std::string text;
  std::vector<TextSpan> targets;  // ascending
};

struct Example {
  TokenList ids;
  std::vector<std::uint8_t> targets;  // 1 where predicting the id counts in the loss

  // All before the first target.
  std::span<const Token> prompt() const;
  // The last run of targets.
  std::span<const Token> last_answer() const;
};

// Tokenizes the text once, as inference will. A token that touches a target span is a target.
Example tokenize_marked(const MarkedText& marked, const Tokenizer& tokenizer);
// The same, between the begin and end tokens, unless the text has them.
Example tokenize_document(MarkedText marked, const Tokenizer& tokenizer);

// The text without an end token at its end, and the white space after that.
std::string_view without_end_token(std::string_view text, const Tokenizer& tokenizer);

}  // namespace loramuon
