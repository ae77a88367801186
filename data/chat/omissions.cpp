#include "data/chat/omissions.h"

#include <algorithm>

#include "data/chat/python_text.h"
#include "data/chat/reasoning.h"
#include "data/io/text.h"

namespace loramuon {
namespace {

bool calls_tools(const Value& message) { return message.get("tool_calls").truth(); }

// With change(function) in place of the function of each call.
template <class Change>
Conversation with_calls(Conversation conversation, const Change& change) {
  for (Value& message : conversation.messages) {
    Value::Items calls = message.get("tool_calls").items();
    for (Value& call : calls) call = call.with("function", change(call.get("function")));
    if (!calls.empty()) message = message.with("tool_calls", Value::list(std::move(calls)));
  }
  return conversation;
}

Conversation with_arguments_as_text(const Conversation& conversation) {
  return with_calls(conversation, [](const Value& function) {
    return function.with("arguments", to_json_text(function.get("arguments")));
  });
}

Conversation with_null_beside_calls(Conversation conversation) {
  for (Value& message : conversation.messages) {
    if (calls_tools(message) && !message.get("content").truth())
      message = message.with("content", Value::none());
  }
  return conversation;
}

// Whether the template shows the difference. One that objects to a change has seen it.
bool tells_apart(const ChatTemplate& chat, const Conversation& conversation,
                 const Conversation& changed) {
  const std::string text = chat.render(conversation, false);
  try {
    return chat.render(changed, false) != text;
  } catch (const DataError&) {
    return true;
  }
}

bool writes_calls(const ChatTemplate& chat, const Conversation& conversation) {
  try {
    return !omits_tool_calls(chat, conversation);
  } catch (const DataError&) {
    return false;
  }
}

// A template may escape a text that it keeps, so one that is not found is also changed.
bool omits_content(const ChatTemplate& chat, const Conversation& conversation, std::size_t index,
                   std::string_view text) {
  const Value& content = conversation.messages[index].get("content");
  if (content.is_text() && find_text(text, strip(content.text())) != std::string_view::npos)
    return false;
  Conversation changed = conversation;
  changed.messages[index] = changed.messages[index].with("content", "something else");
  return !tells_apart(chat, conversation, changed);
}

}  // namespace

Conversation fitted_to(const ChatTemplate& chat, Conversation conversation) {
  for (Value& message : conversation.messages) {
    if (message.get("role") == Value("developer") && !chat.mentions("developer"))
      message = message.with("role", "system");
  }
  if (std::ranges::none_of(conversation.messages, calls_tools)) return conversation;
  for (const Conversation& variant : {conversation, with_null_beside_calls(conversation)}) {
    if (writes_calls(chat, variant)) return variant;
    if (Conversation quoted = with_arguments_as_text(variant); writes_calls(chat, quoted))
      return quoted;
  }
  return conversation;
}

bool omits_tool_calls(const ChatTemplate& chat, const Conversation& conversation) {
  const auto renamed = [](const Value& function) {
    return function.with("name", function.get("name").text() + "x");
  };
  return std::ranges::any_of(conversation.messages, calls_tools) &&
         !tells_apart(chat, conversation, with_calls(conversation, renamed));
}

std::set<std::string> omissions(const ChatTemplate& chat, const Conversation& conversation,
                                std::string_view text) {
  std::set<std::string> omitted;
  Conversation without_tools = conversation;
  without_tools.tools = Value::none();
  if (conversation.tools.truth() && !tells_apart(chat, conversation, without_tools))
    omitted.insert("tools");
  if (omits_tool_calls(chat, conversation)) omitted.insert("tool calls");
  for (const Value& name : conversation.variables.keys()) {
    if (!chat.mentions(name.text())) omitted.insert("the variable " + quoted_list({name.text()}));
  }
  for (std::size_t i = 0; i < conversation.messages.size(); ++i) {
    const Value& message = conversation.messages[i];
    const std::string& role = message.get("role").text();
    if (omits_content(chat, conversation, i, text))
      omitted.insert(calls_tools(message) ? "words beside a tool call"
                                          : fmt::format("a message of the {}", role));
    if (std::ranges::count(conversation.answers, i) > 0 &&
        find_text(text, reasoning_of(message)) == std::string_view::npos)
      omitted.insert("reasoning");
    for (const Value& key : message.keys()) {
      const std::string& name = key.text();
      const bool is_covered = name == "role" || name == "content" || name == "tool_calls" ||
                              role == "tool" || is_reasoning_field(name);
      if (!is_covered && !chat.mentions(name)) omitted.insert("a message's " + quoted_list({name}));
    }
  }
  return omitted;
}

}  // namespace loramuon
