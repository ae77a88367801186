#include "data/xlsx/shared_strings.h"

#include <charconv>

#include "data/io/csv.h"
#include "data/io/text.h"

namespace loramuon {

std::string unescaped_cell(std::string_view text) {
  constexpr std::size_t kEscapeBytes = 7;
  std::string plain;
  for (std::size_t at = 0; (at = text.find("_x")) != std::string_view::npos;) {
    const std::string_view escape = text.substr(at, kEscapeBytes);
    std::uint16_t code = 0;
    const bool is_escape =
        escape.size() == kEscapeBytes && escape.ends_with('_') &&
        std::from_chars(&escape[2], &escape.back(), code, 16).ptr == &escape.back() &&
        (code < 0xd800 || code > 0xdfff);
    plain += text.substr(0, is_escape ? at : at + 1);
    if (is_escape) append_utf8(plain, code);
    text.remove_prefix(at + (is_escape ? kEscapeBytes : 1));
  }
  plain += text;
  if (plain.find('\r') == std::string::npos) return plain;
  return with_all(with_all(plain, "\r\n", "\n"), "\r", "\n");
}

std::string read_rich_text(XmlReader& xml, std::string_view element) {
  std::string text;
  bool is_phonetic = false;
  for (auto event = xml.next(); event && !event->ends(element); event = xml.next()) {
    if (event->name == "rPh") is_phonetic = event->starts("rPh");
    if (event->ends("t") && !is_phonetic) text += event->text;
    if (std::ssize(text) > kLargestRecord)
      throw ValueError("a cell is longer than the limit of {} bytes", kLargestRecord);
  }
  return unescaped_cell(text);
}

SharedStrings::SharedStrings(const ZipArchive& archive, const std::string& part) {
  if (archive.has(part)) xml_.emplace(archive, part);
}

void SharedStrings::spill() {
  try {
    if (!scratch_) {
      create_directories(user_cache() / "loramuon");
      scratch_.emplace(user_cache() / "loramuon", File::Mode::scratch);
    }
    scratch_->write_at(spilled_, latest_);
    spilled_ += std::ssize(latest_);
    latest_.clear();
  } catch (const std::system_error&) {  // memory will do
    can_spill_ = false;
  }
}

void SharedStrings::read_next() {
  for (auto event = xml_ ? xml_->next() : std::nullopt; event; event = xml_->next()) {
    if (!event->starts("si")) continue;
    if (can_spill_ && std::ssize(latest_) > kBytesInMemory) spill();
    latest_ += read_rich_text(*xml_, "si");
    starts_.push_back(spilled_ + std::ssize(latest_));
    return;
  }
  throw ValueError("a cell points to a text that it does not have");
}

std::string SharedStrings::at(Index index) {
  while (index < 0 || index >= std::ssize(starts_) - 1) read_next();
  const Index start = starts_[index];
  const Index length = starts_[index + 1] - start;
  if (start >= spilled_) return latest_.substr(start - spilled_, length);
  std::string text(length, '\0');
  scratch_.value().read_at(start, text);
  return text;
}

}  // namespace loramuon
