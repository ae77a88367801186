#include "data/corpus/content.h"

#include "data/chat/python_text.h"
#include "data/chat/reasoning.h"

namespace loramuon {

std::string Content::question() const {
  if (conversation.answers.empty()) return prompt;
  const std::size_t first = conversation.has_system_prompt() ? 1 : 0;
  const std::size_t end = conversation.answers.back();
  if (end == first + 1) return to_string(conversation.messages[first].get("content"));
  std::string turns;
  for (std::size_t i = first; i < end; ++i) {
    const Value& message = conversation.messages[i];
    turns += fmt::format("{}{}: {}", i > first ? "\n" : "", message.get("role").text(),
                         message.get("content").text());
  }
  return turns;
}

std::string Content::reference() const {
  if (conversation.answers.empty()) return "";
  const Value& message = conversation.messages[conversation.answers.back()];
  if (message.get("tool_calls").truth()) return "";
  return std::string(strip(without_reasoning(message.get("content").text())));
}

Content Content::with_answer(const std::string& text) const {
  Content other = *this;
  other.answer = text;
  other.conversation = conversation.truncated(conversation.answers.back());
  other.conversation.answers.clear();
  other.conversation.add_answer(text);
  return other;
}

}  // namespace loramuon
