#pragma once

#include <functional>
#include <vector>

#include "data/io/files.h"

namespace loramuon {

using TextSink = std::function<void(std::string_view)>;

struct TextSource {
  std::string name;      // for messages
  std::string encoding;  // for a file that does not show its own; empty means UTF-8
  std::string cure = "save it as UTF-8";
};

// Hands over the text in pieces of whole UTF-8 characters, without a byte-order mark and with
// "\n" for every line end. UTF-16 and UTF-32 are recognized.
void decode_text(std::istream& in, const TextSource& source, const TextSink& sink);
std::string read_text(const Path& path, Index most_bytes);
bool is_known_encoding(const std::string& encoding);

// The code point at `position`, which moves past it. Negative if the bytes are not UTF-8.
std::int32_t next_code_point(std::string_view text, std::size_t& position);
void append_utf8(std::string& text, std::int32_t code_point);
bool is_utf8(std::string_view text);
// As string_view::find, but in linear time whatever the texts.
std::size_t find_text(std::string_view text, std::string_view part);
// Of the ASCII letters only.
std::string lower_case(std::string text);

// Each `from`, which is not empty, becomes `to`.
std::string with_all(std::string_view text, std::string_view from, std::string_view to);

// Control characters but tabs and line ends as \xNN, so that the text cannot steer a terminal.
std::string printable(std::string_view text);
// As a shell must be given it.
std::string shell_word(const std::string& word);
// For a message: "a", "b". Long names and long lists are cut.
std::string quoted_list(const std::vector<std::string>& names);

}  // namespace loramuon
