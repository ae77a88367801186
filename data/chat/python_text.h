// Values as Python prints them, and its operations on strings.
#pragma once

#include <optional>

#include "data/chat/value.h"

namespace loramuon {

// str(value)
std::string to_string(const Value& value);
// repr(value), which for a string is also its literal in a template.
std::string to_literal(const Value& value);

// json.dumps(value)
struct JsonStyle {
  bool ascii_only = false, sorts_keys = false;
  bool keeps_spelling = false;  // of a number that a file gave, such as 1.50
  std::optional<std::string> indent;
  std::string comma = ", ", colon = ": ";
};
std::string to_json_text(const Value& value, const JsonStyle& style = {});

// Without white space, or else without the given characters.
std::string_view strip_start(std::string_view text,
                             std::optional<std::string_view> characters = {});
std::string_view strip_end(std::string_view text, std::optional<std::string_view> characters = {});
inline std::string_view strip(std::string_view text) { return strip_start(strip_end(text)); }

std::vector<std::string_view> characters_of(std::string_view text);
// At most `most` times, unless that is negative.
std::string replaced(std::string_view text, std::string_view old, std::string_view by,
                     Index most = -1);
std::string to_upper(std::string_view text);
std::string to_lower(std::string_view text);

}  // namespace loramuon
