#pragma once

#include "data/chat/value.h"

namespace loramuon {

struct Conversation {
  Value::Items messages;  // dicts with `role` and `content`, as a template takes them
  Value tools = Value::none();
  std::vector<std::size_t> answers;  // the messages that are targets, ascending

  void add(const char* role, std::string content) {
    messages.push_back(Value::dict({"role", "content"}, {role, std::move(content)}));
  }
  // In front, unless it is empty or there is one.
  void add_system_prompt(const std::string& prompt) {
    if (prompt.empty() || (!messages.empty() && messages.front().get("role") == Value("system")))
      return;
    messages.insert(messages.begin(), Value::dict({"role", "content"}, {"system", prompt}));
    for (std::size_t& answer : answers) ++answer;
  }
};

}  // namespace loramuon
