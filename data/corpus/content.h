// What a record says, whatever its form.
#pragma once

#include <set>

#include "data/chat/conversation.h"

namespace loramuon {

// What a user should know of how a record was read. Each completes "3 records ...".
using Notes = std::set<std::string>;

struct Content {
  enum class Kind : std::uint8_t {
    text,
    pair,
    conversation,
    unanswered,  // its answer is missing
    skipped      // for the reason in its notes
  };
  Kind kind = Kind::unanswered;
  const char* form = "";
  std::string prompt, answer;  // a text is its answer
  bool joined_as_is = false;   // else a newline parts a pair that has no template
  Conversation conversation;   // of a pair too
  Notes notes;
  std::shared_ptr<Content> rejected;  // the same prompt, with the worse answer of a pair
  bool is_good = true;                // by its verdict, if it has one

  bool is_usable() const { return kind != Kind::unanswered && kind != Kind::skipped; }
  // What the last answer responds to, with no system prompt and no markup.
  std::string question() const;
  // The last answer, trimmed and with no reasoning. Empty for a document, or a call of a tool.
  std::string reference() const;
  // The same, with another last answer.
  Content with_answer(const std::string& text) const;
};

}  // namespace loramuon
