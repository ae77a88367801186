#pragma once

#include "data/chat/value.h"

namespace loramuon {

struct Conversation {
  Value::Items messages;  // dicts with `role` and `content`, as a template takes them
  Value tools = Value::none();
  Value variables;                   // for the template: a dict, or null
  std::vector<std::size_t> answers;  // the messages that are targets, ascending

  void add(const char* role, std::string content) {
    messages.push_back(Value::dict({"role", "content"}, {role, std::move(content)}));
  }
  void add_answer(std::string content) {
    answers.push_back(messages.size());
    add("assistant", std::move(content));
  }

  bool has_system_prompt() const {
    const std::string role = messages.empty() ? "" : messages.front().get("role").text();
    return role == "system" || role == "developer";
  }
  std::string system_prompt() const {
    return has_system_prompt() ? messages.front().get("content").text() : "";
  }
  // In front, unless it is empty or there is one.
  void add_system_prompt(const std::string& prompt) {
    if (prompt.empty() || has_system_prompt()) return;
    messages.insert(messages.begin(), Value::dict({"role", "content"}, {"system", prompt}));
    for (std::size_t& answer : answers) ++answer;
  }

  // The first `count` messages.
  Conversation truncated(std::size_t count) const {
    Conversation start = *this;
    start.messages.resize(count);
    std::erase_if(start.answers, [&](std::size_t answer) { return answer >= count; });
    return start;
  }
};

}  // namespace loramuon
