#include "data/chat/jinja_operators.h"

#include <algorithm>
#include <cmath>

#include "data/chat/python_text.h"
#include "data/io/text.h"

namespace loramuon::jinja {
namespace {

using ValueKind = Value::Kind;

bool holds(const Value& container, const Value& part) {
  if (container.is_text()) return find_text(container.text(), text_of(part)) != std::string::npos;
  const Value::Items all = elements_of(container);
  return std::find(all.begin(), all.end(), part) != all.end();
}

std::string escaped(const Value& value) {
  std::string text = value.text();
  if (value.is_markup()) return text;
  for (const auto& [old, by] :
       {std::pair("&", "&amp;"), {"<", "&lt;"}, {">", "&gt;"}, {"'", "&#39;"}, {"\"", "&#34;"}})
    text = replaced(text, old, by);
  return text;
}

Value joined(const Value& left, const Value& right) {
  if (left.is_markup() || right.is_markup()) return Value::markup(escaped(left) + escaped(right));
  if (left.is_text()) return left.text() + right.text();
  Value::Items items = left.items();
  items.insert(items.end(), right.items().begin(), right.items().end());
  return Value::list(std::move(items), left.kind());
}

Value repeated(const Value& part, Index count) {
  Value::require_size(static_cast<double>(part.bytes()) * static_cast<double>(count));
  std::string text;
  Value::Items items;
  for (Index i = 0; i < count && part.truth(); ++i) {
    text += part.text();
    items.insert(items.end(), part.items().begin(), part.items().end());
  }
  return part.is_text() ? Value(text) : Value::list(std::move(items), part.kind());
}

Value arithmetic(std::string_view word, const Value& left, const Value& right) {
  const double a = left.number();
  const double b = right.number();
  if (b == 0 && (word.front() == '/' || word == "%")) throw ValueError("division by zero");
  const double result = word == "+"    ? a + b
                        : word == "-"  ? a - b
                        : word == "*"  ? a * b
                        : word == "/"  ? a / b
                        : word == "//" ? std::floor(a / b)
                        : word == "%"  ? a - b * std::floor(a / b)
                                       : std::pow(a, b);
  if (!left.is_whole() || !right.is_whole() || word == "/" || (word == "**" && b < 0))
    return Value::real(result);
  if (!(std::max({std::abs(a), std::abs(b), std::abs(result)}) < 0x1p52))
    throw ValueError("integers past 2^52 are not supported");
  return static_cast<Index>(result);
}

bool is_one_of(const std::string& name, std::initializer_list<std::string_view> names) {
  return std::ranges::find(names, name) != names.end();
}

// Python finds a mapping's own methods before its keys.
bool is_method(const Value& object, const std::string& name) {
  return object.is_dict()
             ? is_one_of(name, {"items", "keys", "values", "get", "copy"})
             : object.is_text() &&
                   is_one_of(name, {"title", "format", "index", "count", "strip", "split",
                                    "replace", "startswith", "endswith", "lower", "upper"});
}

}  // namespace

void require_defined(const Value& value) {
  if (value.is(ValueKind::undefined)) throw ValueError("'{}' is undefined", value.text());
}

const std::string& text_of(const Value& value) {
  require_defined(value);
  if (!value.is_text()) throw ValueError("expected a string, not {}", value.type_name());
  return value.text();
}

Index integer_of(const Value& value) {
  require_defined(value);
  if (!value.is_whole()) throw ValueError("expected an integer, not {}", value.type_name());
  constexpr Index kFarthest = Index{1} << 52;
  return std::clamp(value.integer(), -kFarthest, kFarthest);
}

Value apply_operator(std::string_view word, const Value& left, const Value& right) {
  if (word == "==" || word == "!=") return (left == right) == (word == "==");
  if (word == "in" || word == "not in") return holds(right, left) == (word == "in");
  if (word == "~") return to_string(left) + to_string(right);
  require_defined(left);
  require_defined(right);
  if (word == "<" || word == ">=") return (left < right) == (word == "<");
  if (word == ">" || word == "<=") return (right < left) == (word == ">");
  if (left.is_number() && right.is_number()) return arithmetic(word, left, right);
  const auto is_sequence = [](const Value& value) { return value.is_text() || value.is_list(); };
  if (word == "+" && is_sequence(left) && left.kind() == right.kind()) return joined(left, right);
  if (word == "*" && is_sequence(left) && right.is_whole()) return repeated(left, right.integer());
  if (word == "*" && is_sequence(right) && left.is_whole()) return repeated(right, left.integer());
  throw ValueError("{} {} {} is not supported", left.type_name(), word, right.type_name());
}

Value attribute_of(const Value& object, const std::string& name) {
  require_defined(object);
  if (is_method(object, name)) return Value::handle(ValueKind::method, 0);
  const Value& found = object.get(name);
  return found.is(ValueKind::undefined) ? Value::undefined(name) : found;
}

Value item_of(const Value& object, const Value& key) {
  require_defined(object);
  if (const Value* found = object.find(key)) return *found;
  if (key.is_text()) return attribute_of(object, key.text());
  if (key.is_whole() && (object.is_list() || object.is_text())) {
    const auto characters = characters_of(object.text());
    const Index size = object.is_list() ? std::ssize(object.items()) : std::ssize(characters);
    const Index index = key.integer() + (key.integer() < 0 ? size : 0);
    if (index >= 0 && index < size)
      return object.is_list() ? object.items()[index] : std::string(characters[index]);
  }
  return Value::undefined("an item");
}

Value slice_of(const Value& object, const Value& start, const Value& stop, const Value& step) {
  require_defined(object);
  if (!object.is_list() && !object.is_text())
    throw ValueError("cannot slice {}", object.type_name());
  const auto characters = characters_of(object.text());
  const Index size = object.is_list() ? std::ssize(object.items()) : std::ssize(characters);
  const Index stride = step.is(ValueKind::none) ? 1 : integer_of(step);
  if (stride == 0) throw ValueError("a slice's step is zero");
  const Index lowest = stride > 0 ? 0 : -1;
  const auto place = [&](const Value& bound, bool is_high) {
    if (bound.is(ValueKind::none)) return is_high ? lowest + size : lowest;
    return std::clamp(integer_of(bound) + (bound.integer() < 0 ? size : 0), lowest, lowest + size);
  };
  std::string text;
  Value::Items items;
  const Index end = place(stop, stride > 0);
  for (Index i = place(start, stride < 0); stride > 0 ? i < end : i > end; i += stride) {
    if (object.is_list()) {
      items.push_back(object.items()[i]);
    } else {
      text += characters[i];
    }
  }
  return object.is_list() ? Value::list(std::move(items), object.kind()) : Value(text);
}

Value::Items elements_of(const Value& value) {
  if (value.is_dict()) return value.keys();
  if (value.is_list() || value.is(ValueKind::generator) || value.is(ValueKind::undefined))
    return value.items();
  if (!value.is_text()) throw ValueError("cannot go through {}", value.type_name());
  Value::require_size(static_cast<double>(value.bytes()) * sizeof(Value));
  Value::Items characters;
  for (const std::string_view character : characters_of(value.text()))
    characters.emplace_back(std::string(character));
  return characters;
}

}  // namespace loramuon::jinja
