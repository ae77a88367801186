#pragma once

#include <nlohmann/json.hpp>

#include "data/io/files.h"

namespace loramuon {

using Json = nlohmann::json;

constexpr Index kDeepestJson = 64;
constexpr Index kLargestConfig = Index{1} << 20;
constexpr Index kLargestJsonFile = Index{1} << 27;

// Allows comments; refuses duplicate keys and deep nesting. Errors give the line and column.
Json parse_json(std::string_view text, const std::string& name, Index first_line = 1);
// The file must hold an object.
Json read_json(const Path& path, Index most_bytes = kLargestJsonFile);
// Null if there is no such file.
Json read_json_if_present(const Path& path);
// Bytes that are not UTF-8 become U+FFFD, and numbers that are not finite become null.
std::string to_text(const Json& value, int indent = -1);
void write_json(const Path& path, const Json& value);

// The member `key`, or null if it is missing or `object` is no object.
const Json& member(const Json& object, const std::string& key);

// Runs `read`, and reports a missing member or a wrong type in it as a fault of the file `name`.
template <class Read>
auto reading(const std::string& name, const Read& read) {
  try {
    return read();
  } catch (const Json::exception& error) {
    const std::string_view what = error.what();
    throw DataError("{} is malformed:{}", name, what.substr(what.find(']') + 1));
  }
}

// Refuses a stored file that a later release wrote.
void require_format(Index found, Index newest, const std::string& name);

}  // namespace loramuon
