#include "data/chat/python_text.h"

#include <unicode/locid.h>
#include <unicode/uchar.h>
#include <unicode/unistr.h>
#include <algorithm>
#include <cmath>
#include <numeric>

#include "data/io/text.h"

namespace loramuon {
namespace {

using Kind = Value::Kind;

std::string real_text(double number) {
  const std::string text = fmt::format("{}", number);  // the shortest digits, as in Python
  return text.find_first_not_of("-0123456789") == std::string::npos ? text + ".0" : text;
}

// Between quotes. `escape` spells a character that has no short form, or returns nothing.
template <class Escape>
std::string quoted_text(std::string_view text, char quote, std::string_view shorts,
                        const Escape& escape) {
  std::string out(1, quote);
  for (std::size_t position = 0; position < text.size();) {
    const std::size_t start = position;
    const std::int32_t code_point = next_code_point(text, position);
    if (text[start] == quote || text[start] == '\\') {
      out += {'\\', text[start]};
    } else if (const std::size_t which = shorts.find(text[start]);
               which != std::string_view::npos) {
      out += {'\\', "nrtbf"[which]};
    } else if (const std::string spelled = escape(code_point); !spelled.empty()) {
      out += spelled;
    } else {
      out += text.substr(start, position - start);
    }
  }
  return out + quote;
}

std::string python_string(const std::string& text) {
  const bool doubles = text.find('\'') != std::string::npos && text.find('"') == std::string::npos;
  return quoted_text(text, doubles ? '"' : '\'', "\n\r\t", [](std::int32_t code_point) {
    if (code_point == ' ' || (U_GET_GC_MASK(code_point) & (U_GC_C_MASK | U_GC_Z_MASK)) == 0)
      return std::string();
    if (code_point < 0x100) return fmt::format("\\x{:02x}", code_point);
    return code_point < 0x10000 ? fmt::format("\\u{:04x}", code_point)
                                : fmt::format("\\U{:08x}", code_point);
  });
}

std::string json_string(const std::string& text, bool ascii_only) {
  return quoted_text(text, '"', "\n\r\t\b\f", [&](std::int32_t code_point) {
    if (code_point >= ' ' && (code_point < 0x7f || !ascii_only)) return std::string();
    if (code_point < 0x10000) return fmt::format("\\u{:04x}", code_point);
    return fmt::format("\\u{:04x}\\u{:04x}", 0xd7c0 + (code_point >> 10),
                       0xdc00 + (code_point & 0x3ff));
  });
}

void write_json_text(std::string& out, const Value& value, const JsonStyle& style,
                     const std::string& margin) {
  Value::require_size(static_cast<double>(out.size() + margin.size()));
  if (!value.is_list() && !value.is_dict()) {
    if (!value.is_text() && !value.is_number() && !value.is(Kind::none))
      throw ValueError("{} cannot be written as JSON", value.type_name());
    if (style.keeps_spelling && value.is_number() && !value.text().empty()) {
      out += value.text();
      return;
    }
    out += value.is_text()   ? json_string(value.text(), style.ascii_only)
           : value.is_null() ? "null"
                             : lower_case(to_string(value));
    return;
  }
  std::vector<std::size_t> order(value.items().size());
  std::iota(order.begin(), order.end(), 0);
  if (value.is_dict() && style.sorts_keys) {
    std::ranges::stable_sort(
        order, [&](std::size_t a, std::size_t b) { return value.keys()[a] < value.keys()[b]; });
  }
  const std::string inner = margin + style.indent.value_or("");
  out += value.is_dict() ? '{' : '[';
  for (const std::size_t i : order) {
    out += (i != order.front() ? style.comma : "") + inner;
    if (value.is_dict()) {
      const Value& key = value.keys()[i];
      out += json_string(key.is_text() ? key.text() : to_json_text(key), style.ascii_only) +
             style.colon;
    }
    write_json_text(out, value.items()[i], style, inner);
  }
  out += (order.empty() ? "" : margin) + (value.is_dict() ? '}' : ']');
}

bool is_stripped(std::string_view character, std::optional<std::string_view> characters) {
  if (characters) return characters->find(character) != std::string_view::npos;
  std::size_t position = 0;
  const std::int32_t code_point = next_code_point(character, position);
  return u_isUWhiteSpace(code_point) != 0 || (code_point >= 0x1c && code_point <= 0x1f);
}

icu::UnicodeString to_icu(std::string_view text) {
  return icu::UnicodeString::fromUTF8({text.data(), static_cast<std::int32_t>(text.size())});
}

}  // namespace

std::string to_string(const Value& value) {
  if (value.is(Kind::undefined)) return "";
  return value.is_text() ? value.text() : to_literal(value);
}

std::string to_literal(const Value& value) {
  switch (value.kind()) {
    case Kind::undefined:
      return "Undefined";
    case Kind::none:
      return "None";
    case Kind::boolean:
      return value.truth() ? "True" : "False";
    case Kind::integer:
      return std::to_string(value.integer());
    case Kind::real:
      return real_text(value.number());
    case Kind::text:
      return python_string(value.text());
    default:
      break;
  }
  if (!value.is_list() && !value.is_dict())
    throw ValueError("printing {} is not supported", value.type_name());
  std::string inside;
  for (std::size_t i = 0; i < value.items().size(); ++i) {
    inside += (i > 0 ? ", " : "") + (value.is_dict() ? to_literal(value.keys()[i]) + ": " : "") +
              to_literal(value.items()[i]);
  }
  if (value.is(Kind::tuple))
    return fmt::format("({}{})", inside, value.items().size() == 1 ? "," : "");
  return value.is_dict() ? fmt::format("{{{}}}", inside) : fmt::format("[{}]", inside);
}

std::string to_json_text(const Value& value, const JsonStyle& style) {
  std::string out;
  write_json_text(out, value, style, style.indent ? "\n" : "");
  return out;
}

std::string_view strip_start(std::string_view text, std::optional<std::string_view> characters) {
  for (std::size_t end = 0; !text.empty(); text.remove_prefix(std::exchange(end, 0))) {
    next_code_point(text, end);
    if (!is_stripped(text.substr(0, end), characters)) break;
  }
  return text;
}

std::string_view strip_end(std::string_view text, std::optional<std::string_view> characters) {
  while (!text.empty()) {
    std::size_t last = text.size() - 1;
    while (last > 0 && U8_IS_TRAIL(text[last])) --last;
    if (!is_stripped(text.substr(last), characters)) break;
    text = text.substr(0, last);
  }
  return text;
}

std::vector<std::string_view> characters_of(std::string_view text) {
  std::vector<std::string_view> characters;
  for (std::size_t position = 0; position < text.size();) {
    const std::size_t start = position;
    next_code_point(text, position);
    characters.push_back(text.substr(start, position - start));
  }
  return characters;
}

std::string replaced(std::string_view text, std::string_view old, std::string_view by, Index most) {
  if (old.empty()) throw ValueError("replacing the empty string is not supported");
  std::string out;
  for (std::size_t found = 0;
       most-- != 0 && (found = find_text(text, old)) != std::string_view::npos;
       text.remove_prefix(found + old.size())) {
    out.append(text.substr(0, found)).append(by);
    Value::require_size(static_cast<double>(out.size()));
  }
  return out.append(text);
}

std::string to_upper(std::string_view text) {
  std::string out;
  return to_icu(text).toUpper(icu::Locale::getRoot()).toUTF8String(out);
}

std::string to_lower(std::string_view text) {
  std::string out;
  return to_icu(text).toLower(icu::Locale::getRoot()).toUTF8String(out);
}

}  // namespace loramuon
