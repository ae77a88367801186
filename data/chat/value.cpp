#include "data/chat/value.h"

#include <algorithm>
#include <array>

namespace loramuon {

Value::Value(Kind kind, Content content) : kind_(kind) {
  content.bytes = std::ssize(content.text);
  content.depth = 0;
  for (const Items* part : {&content.items, &content.keys}) {
    for (const Value& inner : *part) {
      content.bytes += inner.bytes() + Index{sizeof(Value)};
      content.depth = std::max(content.depth, inner.content().depth + 1);
    }
  }
  require_size(static_cast<double>(content.bytes));
  if (content.depth > kDeepest)
    throw ValueError("a value is nested deeper than the limit of {}", kDeepest);
  content_ = std::make_shared<const Content>(std::move(content));
}

void Value::require_size(double bytes) {
  if (bytes > kLargest)
    throw ValueError("a value or the output is over the limit of {} bytes", kLargest);
}

Value::Value(std::string text) : Value(Kind::text, {std::move(text)}) {}
Value Value::undefined(std::string name) { return {Kind::undefined, {std::move(name)}}; }
Value Value::list(Items items, Kind kind) { return {kind, {"", std::move(items)}}; }
Value Value::dict(Items keys, Items values) {
  return {Kind::dict, {"", std::move(values), std::move(keys)}};
}

Value Value::real(double number, std::string spelling) {
  Value value(Kind::real, {std::move(spelling)});
  value.real_ = number;
  return value;
}

Value Value::handle(Kind kind, Index which) {
  Value value(which);
  value.kind_ = kind;
  return value;
}

Value Value::markup(std::string text) {
  Value value(std::move(text));
  value.integer_ = 1;
  return value;
}

const Value& Value::get(std::string_view key) const {
  static const Value missing;
  for (std::size_t i = 0; i < keys().size(); ++i) {
    if (keys()[i].is_text() && keys()[i].text() == key) return items()[i];
  }
  return missing;
}

const Value* Value::find(const Value& key) const {
  const auto found = std::find(keys().begin(), keys().end(), key);
  return found != keys().end() ? &items()[found - keys().begin()] : nullptr;
}

Value Value::with(const Value& key, Value value) const {
  Items new_keys = keys();
  Items values = items();
  if (const Value* old = find(key)) {
    values[old - items().data()] = std::move(value);
  } else {
    new_keys.push_back(key);
    values.push_back(std::move(value));
  }
  return dict(std::move(new_keys), std::move(values));
}

bool Value::truth() const {
  if (is_number()) return number() != 0;
  if (is_text()) return !text().empty();
  return is_list() || is_dict() ? !items().empty() : !is_null();
}

const char* Value::type_name() const {
  constexpr std::array kNames = {
      "an undefined value", "none",    "a boolean", "an integer", "a number",
      "a string",           "a list",  "a tuple",   "a mapping",  "a generator",
      "a namespace",        "a macro", "a method"};
  return kNames.at(static_cast<std::size_t>(kind_));
}

bool Value::operator==(const Value& other) const {
  if (is_whole() && other.is_whole()) return integer_ == other.integer_;
  if (is_number() && other.is_number()) return number() == other.number();
  if (kind_ != other.kind_ || items().size() != other.items().size()) return false;
  if (is_text()) return text() == other.text();
  if (!is_dict() || keys() == other.keys())
    return integer_ == other.integer_ && items() == other.items();
  return std::ranges::all_of(keys(), [&](const Value& key) {
    const Value* theirs = other.find(key);
    return theirs != nullptr && *theirs == *find(key);
  });
}

bool Value::operator<(const Value& other) const {
  if (is_number() && other.is_number()) return number() < other.number();
  if (is_text() && other.is_text()) return text() < other.text();
  if (!is_list() || kind_ != other.kind_)
    throw ValueError("cannot order {} and {}", type_name(), other.type_name());
  const auto [ours, theirs] = std::ranges::mismatch(items(), other.items());
  return theirs != other.items().end() && (ours == items().end() || *ours < *theirs);
}

Value updated(const Value& dict, const Value& changes) {
  Value result = dict.is_dict() ? dict : Value::dict({}, {});
  for (const Value& key : changes.keys()) result = result.with(key, changes.get(key.text()));
  return result;
}

}  // namespace loramuon
