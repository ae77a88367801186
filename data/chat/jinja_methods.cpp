#include "data/chat/jinja_methods.h"

#include "data/chat/jinja_operators.h"
#include "data/chat/python_text.h"
#include "data/io/text.h"

namespace loramuon::jinja {
namespace {

constexpr std::size_t kNowhere = std::string_view::npos;

Value split_at_spaces(std::string_view text, Index most) {
  Value::Items parts;
  std::string word;
  for (const std::string_view character : characters_of(strip_start(text))) {
    const bool separates = strip(character).empty() && (std::ssize(parts) != most || word.empty());
    if (!separates) word += character;
    if (separates && !word.empty()) parts.emplace_back(std::exchange(word, ""));
  }
  if (!word.empty()) parts.emplace_back(word);
  return Value::list(std::move(parts));
}

Value split_text(std::string_view text, std::string_view separator, Index most) {
  if (separator.empty()) throw ValueError("the separator is empty");
  Value::Items parts;
  for (std::size_t found = 0; most-- != 0 && (found = find_text(text, separator)) != kNowhere;
       text.remove_prefix(found + separator.size())) {
    parts.emplace_back(std::string(text.substr(0, found)));
    Value::require_size(static_cast<double>(parts.size() * sizeof(Value)));
  }
  parts.emplace_back(std::string(text));
  return Value::list(std::move(parts));
}

// Only {}, {0} and {name}.
std::string formatted(std::string_view pattern, const CallArguments& arguments) {
  std::string out;
  std::size_t next = 0;
  for (std::size_t brace = 0; (brace = pattern.find_first_of("{}")) != kNowhere;) {
    out += pattern.substr(0, brace);
    pattern.remove_prefix(brace);
    if (pattern.starts_with("{{") || pattern.starts_with("}}")) {
      out += pattern.front();
      pattern.remove_prefix(2);
      continue;
    }
    const std::string_view field = pattern.substr(1, pattern.find('}', 1) - 1);
    const bool is_digit = field.size() == 1 && field.front() >= '0' && field.front() <= '9';
    const Value value = arguments.get(field.empty() ? next++
                                      : is_digit    ? field.front() - '0'
                                                    : kNowhere,
                                      field);
    if (value.is(Value::Kind::undefined) || pattern.front() != '{' ||
        field.size() + 2 > pattern.size()) {
      throw ValueError("the format field '{}' is not supported", field);
    }
    out += to_string(value);
    Value::require_size(static_cast<double>(out.size()));
    pattern.remove_prefix(field.size() + 2);
  }
  return out.append(pattern);
}

std::string capitalized(std::string_view text) {
  std::size_t first = 0;
  if (!text.empty()) next_code_point(text, first);
  return to_upper(text.substr(0, first)) + to_lower(text.substr(first));
}

std::string titled(std::string_view text) {
  std::string out;
  bool in_word = false;
  for (const std::string_view character : characters_of(text)) {
    out += in_word ? to_lower(character) : to_upper(character);
    in_word = to_lower(character) != to_upper(character);
  }
  return out;
}

Value text_method(const std::string& text, const std::string& name,
                  const CallArguments& arguments) {
  const Value first = arguments.get(0, "sep");
  if (name == "format") return formatted(text, arguments);
  if (name == "replace") {
    arguments.allow(name, {"old", "new", "count"});
    return replaced(text, text_of(arguments.get(0, "old")), text_of(arguments.get(1, "new")),
                    integer_of(arguments.get(2, "count", Index{-1})));
  }
  if (name == "split") {
    arguments.allow(name, {"sep", "maxsplit"});
    const Index most = integer_of(arguments.get(1, "maxsplit", Index{-1}));
    return first.is_null() ? split_at_spaces(text, most) : split_text(text, text_of(first), most);
  }
  arguments.allow(name, {""});
  if (name == "strip" || name == "lstrip" || name == "rstrip") {
    const auto characters =
        first.is_null() ? std::nullopt : std::optional<std::string_view>(text_of(first));
    if (characters && characters->size() > 1024)
      throw ValueError("stripping over 1024 characters is not supported");
    const std::string_view rest = name == "rstrip" ? text : strip_start(text, characters);
    return std::string(name == "lstrip" ? rest : strip_end(rest, characters));
  }
  if (name == "startswith" || name == "endswith") {
    return std::ranges::any_of(first.is(Value::Kind::tuple) ? first.items() : Value::Items{first},
                               [&](const Value& part) {
                                 return name == "startswith" ? text.starts_with(text_of(part))
                                                             : text.ends_with(text_of(part));
                               });
  }
  if (name == "find") {
    const std::size_t found = find_text(text, text_of(first));
    return found == kNowhere ? Index{-1}
                             : std::ssize(characters_of(std::string_view(text).substr(0, found)));
  }
  if (name == "count") return std::ssize(split_text(text, text_of(first), -1).items()) - 1;
  if (name == "join") {
    std::string out;
    bool begun = false;
    for (const Value& part : elements_of(first)) {
      out.append(std::exchange(begun, true) ? text : "").append(text_of(part));
      Value::require_size(static_cast<double>(out.size()));
    }
    return out;
  }
  if (name == "upper") return to_upper(text);
  if (name == "lower") return to_lower(text);
  if (name == "capitalize") return capitalized(text);
  if (name == "title") return titled(text);
  throw ValueError("the string method {} is not supported", name);
}

}  // namespace

Value call_method(const Value& object, const std::string& name, const CallArguments& arguments) {
  require_defined(object);
  if (object.is_text()) return text_method(object.text(), name, arguments);
  if (object.is_dict() && name == "get") {
    const Value* found = object.find(arguments.get(0, "key"));
    return found != nullptr ? *found : arguments.get(1, "default", Value::none());
  }
  if (object.is_dict() && name == "keys") return Value::list(object.keys());
  if (object.is_dict() && name == "values") return Value::list(object.items());
  if (!object.is_dict() || name != "items")
    throw ValueError("the method {} of {} is not supported", name, object.type_name());
  Value::Items pairs;
  for (std::size_t i = 0; i < object.keys().size(); ++i)
    pairs.push_back(Value::list({object.keys()[i], object.items()[i]}, Value::Kind::tuple));
  return Value::list(std::move(pairs));
}

}  // namespace loramuon::jinja
