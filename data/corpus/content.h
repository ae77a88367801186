// What a record says, whatever its form.
#pragma once

#include "data/chat/conversation.h"

namespace loramuon {

struct Content {
  enum class Kind : std::uint8_t { text, pair, conversation, unanswered };
  Kind kind = Kind::unanswered;
  const char* form = "";
  std::string system, prompt, answer;  // a text is its answer
  bool joined_as_is = false;           // else a newline parts a pair that has no template
  Conversation conversation;
  bool had_number = false;
};

}  // namespace loramuon
