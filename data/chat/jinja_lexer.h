#pragma once

#include "data/chat/value.h"

namespace loramuon::jinja {

struct Lexeme {
  enum class Kind : std::uint8_t {
    text,
    open_print,
    open_statement,
    close,
    name,
    literal,
    symbol,
    end
  };
  Kind kind;
  std::string text;
  Index line;
  Value value;  // of a literal
};

// With trim_blocks and lstrip_blocks, as `transformers` sets them. The last lexeme is `end`.
std::vector<Lexeme> lex(std::string_view source, const std::string& name);

}  // namespace loramuon::jinja
