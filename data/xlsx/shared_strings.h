#pragma once

#include "data/xlsx/archive.h"

namespace loramuon {

// The text of a string item, up to the end of `element`: its runs joined, with no phonetic guides.
std::string read_rich_text(XmlReader& xml, std::string_view element);
// With _x000D_ and the like as the characters that they stand for, and "\n" for every line end.
std::string unescaped_cell(std::string_view text);

// The texts of a workbook, to which its cells point. They are read as far as they are asked for,
// and all but the latest wait in a scratch file.
class SharedStrings {
 public:
  static constexpr Index kBytesInMemory = Index{1} << 22;

  SharedStrings(const ZipArchive& archive, const std::string& part);
  std::string at(Index index);

 private:
  void read_next();
  void spill();

  std::optional<XmlReader> xml_;
  std::deque<std::uint32_t> starts_ = {0};  // of each text, and of the next
  std::optional<File> scratch_;
  Index spilled_ = 0;
  std::string latest_;
  bool can_spill_ = true;
};

}  // namespace loramuon
