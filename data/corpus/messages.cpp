#include "data/corpus/messages.h"

#include <algorithm>
#include <array>
#include <map>

#include "data/chat/python_text.h"
#include "data/corpus/json_records.h"
#include "data/corpus/tools.h"
#include "data/io/text.h"

namespace loramuon {
namespace {

// By a name in any letter case. Undefined if it is missing.
const Value& field_of(const Value& fields, std::string_view name) {
  const Value& exact = fields.get(name);
  if (!exact.is(Value::Kind::undefined)) return exact;
  for (const Value& key : fields.keys()) {
    if (lower_case(std::string(strip(key.text()))) == name) return fields.get(key.text());
  }
  return exact;
}

// Empty if the name is no role's.
std::string role_of(const std::string& name) {
  static const std::map<std::string, std::string> roles = {
      {"system", "system"},   {"developer", "developer"}, {"user", "user"},
      {"human", "user"},      {"assistant", "assistant"}, {"gpt", "assistant"},
      {"model", "assistant"}, {"bot", "assistant"},       {"function_call", "assistant"},
      {"tool", "tool"},       {"observation", "tool"},    {"function", "tool"},
      {"ipython", "ipython"}};
  const auto found = roles.find(lower_case(std::string(strip(name))));
  return found != roles.end() ? found->second : "";
}

// The keys by which OpenAI, ms-swift, Axolotl and torchtune say whether an answer is learned.
constexpr std::array kTargetKeys = {"weight", "loss", "train", "training", "masked"};

bool is_to_be_learned(const Value& turn) {
  return std::ranges::all_of(kTargetKeys, [&](std::string_view key) {
    const Value& mark = field_of(turn, key);
    if (mark.is_null()) return true;
    const std::optional<bool> flag = as_flag(mark);
    if (!flag) throw ValueError("a message's {} must be 0 or 1", key);
    return *flag != (key == "masked");
  });
}

Value content_of(const Value& stored, const std::string& role, Content& content) {
  if (stored.is_null()) return stored;
  const auto is_part = [](const Value& part) {
    return part.is_text() || part.get("type").is_text();
  };
  if (role == "tool" &&
      (stored.is_dict() || (stored.is_list() && !std::ranges::all_of(stored.items(), is_part))))
    return stored;
  if (!stored.is_list()) return text_of_field(stored, "content", content.notes);
  std::string text;
  for (const Value& part : stored.items()) {
    if (!part.is_text() && !part.get("text").is_text()) {
      throw ValueError("a message has a part of type {:.40}: only text is supported",
                       to_string(part.get("type")));
    }
    text += part.is_text() ? part.text() : part.get("text").text();
  }
  return text;
}

Value message_of_turn(const Value& turn, Content& content) {
  if (!turn.is_dict())
    throw ValueError(R"(a message is {}: write it as {{"role": "user", "content": "..."}})",
                     turn.type_name());
  const bool is_sharegpt = field_of(turn, "role").is_null() && !field_of(turn, "from").is_null();
  const Value& speaker = field_of(turn, is_sharegpt ? "from" : "role");
  const std::string role = role_of(speaker.text());
  if (role.empty()) {
    throw ValueError("a message has the role {:.40}: it must be system, user, assistant or tool",
                     speaker.is_null() ? "null" : to_literal(speaker));
  }
  Value said = content_of(field_of(turn, is_sharegpt ? "value" : "content"), role, content);
  Value message = Value::dict({"role"}, {role});
  Value calls = as_structure(field_of(turn, "tool_calls"), "tool_calls");
  if (field_of(turn, "function_call").is_dict()) {
    calls = field_of(turn, "function_call");
  } else if (lower_case(speaker.text()) == "function_call") {
    calls = as_structure(std::exchange(said, ""), "function_call");
  }
  if (calls.truth() && said.is_null()) said = "";
  if (!said.is(Value::Kind::undefined)) message = message.with("content", said);
  if (calls.truth()) message = message.with("tool_calls", standard_calls(calls));
  // Such as `name` and `reasoning_content`. Tables of data sets fill the unused ones with null.
  constexpr std::size_t kMostKeys = 64;
  if (turn.keys().size() > kMostKeys)
    throw ValueError("a message has more than the limit of {} keys", kMostKeys);
  for (const Value& key : turn.keys()) {
    const std::string name = lower_case(key.text());
    const bool is_read = name == "role" || name == "content" || name == "from" || name == "value" ||
                         name == "tool_calls" || name == "function_call" ||
                         std::ranges::count(kTargetKeys, name) > 0;
    if (!is_read && !turn.get(key.text()).is_null())
      message = message.with(key, turn.get(key.text()));
  }
  return message;
}

}  // namespace

bool is_known_role(const std::string& name) { return !role_of(name).empty(); }

std::optional<bool> as_flag(const Value& value) {
  if (value.is_number() && (value.number() == 0 || value.number() == 1)) return value.truth();
  const std::string text = lower_case(std::string(strip(value.text())));
  if (text == "1" || text == "1.0" || text == "true") return true;
  if (text == "0" || text == "0.0" || text == "false") return false;
  return std::nullopt;
}

std::optional<bool> as_verdict(const Value& value) {
  constexpr std::array kGood = {"yes", "good", "up", "thumbs up", "thumbs_up", "+1", "\U0001F44D"};
  constexpr std::array kBad = {"no",          "bad", "down",      "thumbs down",
                               "thumbs_down", "-1",  "\U0001F44E"};
  const std::string text = lower_case(std::string(strip(to_string(value))));
  if (std::ranges::count(kGood, text) > 0) return true;
  if (std::ranges::count(kBad, text) > 0) return false;
  return as_flag(value);
}

bool is_whole_conversation(const Value& value) {
  if (!value.is_list() || value.items().empty()) return false;
  const Value& first = value.items().front();
  const std::string role = role_of(field_of(first, "role").text() + field_of(first, "from").text());
  return role == "user" || role == "system" || role == "developer";
}

std::string text_of_field(const Value& value, std::string_view name, Notes& notes) {
  if (value.is_text() || value.is_null()) return value.text();
  if (!value.is_number())
    throw ValueError(R"("{}" is {}: write it as a string, or name another field in data.fields)",
                     name, value.type_name());
  notes.insert("with a number or a boolean: read as its text");
  return value.text().empty() ? to_json_text(value) : value.text();
}

Value as_structure(const Value& value, std::string_view name) {
  if (!value.is_text()) return value;
  if (strip(value.text()).empty()) return Value::none();
  try {
    return parse_record(value.text(), "", 1).fields;
  } catch (const DataError&) {
    throw ValueError(R"("{}" must be a list, or its JSON)", name);
  }
}

bool add_messages(const Value& list, bool are_targets, Content& content) {
  if (!list.is_list() && !list.is_null())
    throw ValueError("the messages are {}: write them as a list", list.type_name());
  bool is_whole = true;
  for (const Value& turn : list.items()) {
    const Value message = message_of_turn(turn, content);
    const bool calls_tools = message.get("tool_calls").truth();
    if (are_targets && message.get("role") == Value("assistant") && is_to_be_learned(turn)) {
      content.conversation.answers.push_back(content.conversation.messages.size());
      is_whole = is_whole && (calls_tools || !strip(message.get("content").text()).empty());
    }
    is_whole = is_whole && (calls_tools || !message.get("content").is_null());
    content.conversation.messages.push_back(message);
  }
  return is_whole;
}

}  // namespace loramuon
