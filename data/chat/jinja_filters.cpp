#include "data/chat/jinja_filters.h"

#include <cmath>
#include <optional>
#include <set>

#include "data/chat/jinja_methods.h"
#include "data/chat/jinja_operators.h"
#include "data/chat/python_text.h"

namespace loramuon::jinja {
namespace {

using Items = Value::Items;

Value generator(Items items) { return Value::list(std::move(items), Value::Kind::generator); }

// `path` is such as "function.name", or null for the value itself.
Value at_path(Value value, const Value& path) {
  if (path.is_null()) return value;
  if (!path.is_text()) return item_of(value, path);
  for (const Value& key : elements_of(call_method(path, "split", {{"."}}))) {
    const bool is_index = key.text().size() == 1 && std::isdigit(key.text().front()) != 0;
    value = item_of(value, is_index ? Index{key.text().front() - '0'} : key);
  }
  return value;
}

CallArguments without_first(CallArguments arguments, Index count) {
  arguments.positional.erase(
      arguments.positional.begin(),
      arguments.positional.begin() + std::min(count, std::ssize(arguments.positional)));
  return arguments;
}

// What the sorting filters compare.
auto sort_key(const Value& minds_case, const Value& path) {
  return [=](const Value& item) {
    const Value key = at_path(item, path);
    return key.is_text() && !minds_case.truth() ? Value(to_lower(key.text())) : key;
  };
}

Value sorted(Items items, const Value& reverse, const Value& minds_case, const Value& path) {
  std::ranges::stable_sort(
      items, [&](const Value& a, const Value& b) { return reverse.truth() ? b < a : a < b; },
      sort_key(minds_case, path));
  return Value::list(std::move(items));
}

Value selected(const std::string& name, const Value& value, const CallArguments& arguments) {
  const Index paths = name.ends_with("attr") ? 1 : 0;
  const Value test = arguments.get(paths, "");
  const CallArguments rest = without_first(arguments, paths + 1);
  Items kept;
  for (const Value& item : value.truth() ? elements_of(value) : Items()) {
    const Value subject = paths > 0 ? at_path(item, arguments.get(0, "")) : item;
    const bool passes = test.is_null() ? subject.truth() : apply_test(text_of(test), subject, rest);
    if (passes == name.starts_with("select")) kept.push_back(item);
  }
  return generator(std::move(kept));
}

Value mapped(const Value& value, const CallArguments& arguments) {
  if (arguments.get(0, "") == Value("map")) throw ValueError("mapping map is not supported");
  Items items = value.truth() ? elements_of(value) : Items();
  double bytes = 0;
  for (Value& item : items) {
    item = arguments.positional.empty() ? at_path(item, arguments.keywords.get("attribute"))
                                        : apply_filter(text_of(arguments.positional.front()), item,
                                                       without_first(arguments, 1));
    if (item.is(Value::Kind::undefined)) item = arguments.keywords.get("default");
    Value::require_size(bytes += static_cast<double>(item.bytes()));
  }
  return generator(std::move(items));
}

std::optional<Value> sequence_filter(const std::string& name, const Value& value,
                                     const CallArguments& arguments) {
  if (name == "select" || name == "reject" || name == "selectattr" || name == "rejectattr")
    return selected(name, value, arguments);
  if (name == "map") return mapped(value, arguments);
  if (name == "list") return Value::list(elements_of(value));
  if (name == "items")
    return generator(value.is(Value::Kind::undefined) ? Items()
                                                      : call_method(value, name, {}).items());
  if (name == "length" || name == "count") {
    if (value.is(Value::Kind::generator)) throw ValueError("a generator has no length");
    return value.is_text()   ? std::ssize(characters_of(value.text()))
           : value.is_list() ? std::ssize(value.items())
                             : std::ssize(elements_of(value));
  }
  if (name == "first" || name == "last")
    return item_of(Value::list(elements_of(value)), Index{name == "first" ? 0 : -1});
  if (name == "reverse") {
    const Value backwards = slice_of(value.is_text() ? value : Value::list(elements_of(value)),
                                     Value::none(), Value::none(), Index{-1});
    return value.is_text() ? backwards : generator(backwards.items());
  }
  if (name == "sort")
    return sorted(elements_of(value), arguments.get(0, "reverse"),
                  arguments.get(1, "case_sensitive"), arguments.get(2, "attribute"));
  if (name == "dictsort") {
    return sorted(call_method(value, "items", {}).items(), arguments.get(2, "reverse"),
                  arguments.get(0, "case_sensitive"),
                  Index{arguments.get(1, "by") == Value("value") ? 1 : 0});
  }
  if (name == "min" || name == "max") {
    return item_of(sorted(elements_of(value), name == "max", arguments.get(0, "case_sensitive"),
                          arguments.get(1, "attribute")),
                   Index{0});
  }
  if (name == "unique") {
    const auto key_of = sort_key(arguments.get(0, "case_sensitive"), arguments.get(1, "attribute"));
    std::set<std::string> seen;
    Items kept;
    for (const Value& item : elements_of(value)) {
      if (seen.insert(to_literal(key_of(item))).second) kept.push_back(item);
    }
    return generator(std::move(kept));
  }
  if (name == "sum") {
    Value total = arguments.get(1, "start", Index{0});
    if (!total.is_number()) throw ValueError("a sum of {} is not supported", total.type_name());
    for (const Value& item : elements_of(value))
      total = apply_operator("+", total, at_path(item, arguments.get(0, "attribute")));
    return total;
  }
  if (name != "join") return std::nullopt;
  Items parts = elements_of(value);
  for (Value& part : parts) part = to_string(at_path(part, arguments.get(1, "attribute")));
  return call_method(to_string(arguments.get(0, "d")), "join", {{Value::list(std::move(parts))}});
}

std::string spaces(const Value& width) {
  return width.is_text() ? width.text() : text_of(apply_operator("*", " ", width));
}

Value as_json(const Value& value, const CallArguments& arguments) {
  arguments.allow("tojson", {"ensure_ascii", "indent", "separators", "sort_keys"});
  JsonStyle style{arguments.get(0, "ensure_ascii").truth(), arguments.get(3, "sort_keys").truth()};
  if (const Value indent = arguments.get(1, "indent"); !indent.is_null()) {
    style.indent = spaces(indent);
    style.comma = ",";
  }
  if (const Value separators = arguments.get(2, "separators"); !separators.is_null()) {
    style.comma = text_of(item_of(separators, Index{0}));
    style.colon = text_of(item_of(separators, Index{1}));
  }
  return to_json_text(value, style);
}

Value indented(const Value& value, const CallArguments& arguments) {
  const std::string margin = spaces(arguments.get(0, "width", Index{4}));
  std::string out = arguments.get(1, "first").truth() ? margin : "";
  bool begun = false;
  for (const Value& line : elements_of(call_method(
           replaced(replaced(text_of(value), "\r\n", "\n"), "\r", "\n"), "split", {{"\n"}}))) {
    if (std::exchange(begun, true))
      out.append("\n").append(line.truth() || arguments.get(2, "blank").truth() ? margin : "");
    out += line.text();
    Value::require_size(static_cast<double>(out.size()));
  }
  return out;
}

Value as_number(const Value& value, bool whole, const CallArguments& arguments) {
  arguments.allow(whole ? "int" : "float", {"default"});
  require_defined(value);
  if (whole && value.is_whole()) return value.integer();
  const std::string text(strip(value.text()));
  char* end = nullptr;
  const double number = value.is_text() ? std::strtod(text.c_str(), &end) : value.number();
  const bool is_valid = value.is_text() ? !text.empty() && *end == '\0' &&
                                              text.find_first_of("xX") == std::string::npos
                                        : value.is_number();
  if (!is_valid || (whole && std::isnan(number)))
    return arguments.get(0, "default", whole ? Index{0} : Value::real(0));
  if (whole && std::abs(number) >= 0x1p52) throw ValueError("integers past 2^52 are not supported");
  return whole ? static_cast<Index>(number) : Value::real(number);
}

}  // namespace

Value apply_filter(const std::string& name, const Value& value, const CallArguments& arguments) {
  if (name == "trim") {
    const Value trimmed = call_method(to_string(value), "strip", arguments);
    return value.is_markup() ? Value::markup(trimmed.text()) : trimmed;
  }
  if (name == "default" || name == "d") {
    const bool lacks =
        arguments.get(1, "boolean").truth() ? !value.truth() : value.is(Value::Kind::undefined);
    return lacks ? arguments.get(0, "default_value", "") : value;
  }
  if (name == "tojson") return as_json(value, arguments);
  if (name == "string") return value.is_text() ? value : to_string(value);
  if (name == "safe") return Value::markup(to_string(value));
  if (name == "upper" || name == "lower" || name == "capitalize" || name == "replace")
    return call_method(to_string(value), name, arguments);
  if (name == "title" &&
      to_string(value).find_first_not_of("abcdefghijklmnopqrstuvwxyz ") == std::string::npos) {
    return call_method(to_string(value), name,
                       arguments);  // Jinja finds other words than Python does
  }
  if (name == "indent") return indented(value, arguments);
  if (name == "int" || name == "float") return as_number(value, name == "int", arguments);
  if (name == "abs") return apply_operator("*", value, Index{value < Index{0} ? -1 : 1});
  if (auto result = sequence_filter(name, value, arguments)) return *result;
  throw ValueError("the filter {} is not supported", name);
}

bool apply_test(const std::string& name, const Value& value, const CallArguments& arguments) {
  using Is = Value::Kind;
  const bool is_sequence =
      value.is_text() || value.is_list() || value.is_dict() || value.is(Is::undefined);
  if (name == "defined" || name == "undefined")
    return value.is(Is::undefined) == (name == "undefined");
  if (name == "string") return value.is_text();
  if (name == "none") return value.is(Is::none);
  if (name == "mapping") return value.is_dict();
  if (name == "sequence") return is_sequence;
  if (name == "iterable") return is_sequence || value.is(Is::generator);
  if (name == "number") return value.is_number();
  if (name == "integer") return value.is(Is::integer);
  if (name == "float") return value.is(Is::real);
  if (name == "boolean") return value.is(Is::boolean);
  if (name == "true" || name == "false")
    return value.is(Is::boolean) && value.truth() == (name == "true");
  if (name == "odd" || name == "even")
    return apply_operator("%", value, Index{2}) == Value(name == "odd");
  const Value other = arguments.get(0, "other");
  if (name == "divisibleby") return !apply_operator("%", value, other).truth();
  if (name == "sameas" && (other.is(Is::boolean) || other.is(Is::none)))
    return value.is(other.kind()) && value == other;
  for (const auto& [test, word] : {std::pair("equalto", "=="),
                                   {"eq", "=="},
                                   {"ne", "!="},
                                   {"lt", "<"},
                                   {"le", "<="},
                                   {"gt", ">"},
                                   {"ge", ">="},
                                   {"in", "in"}}) {
    if (name == test || name == word) return apply_operator(word, value, other).truth();
  }
  throw ValueError("the test {} is not supported", name);
}

}  // namespace loramuon::jinja
