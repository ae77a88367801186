// A workbook is a zip archive of XML parts.
#pragma once

#include <deque>
#include <optional>

#include "data/chat/value.h"
#include "data/io/files.h"

struct zip;
struct zip_file;
struct XML_ParserStruct;

namespace loramuon {

// Of one part of a workbook, unpacked.
constexpr Index kLargestWorkbookPart = Index{1} << 30;

class ZipArchive {
 public:
  explicit ZipArchive(const Path& path);
  bool has(const std::string& part) const;
  // Refuses a part that is missing, encrypted or too large.
  std::shared_ptr<zip_file> open(const std::string& part) const;

 private:
  std::shared_ptr<zip> archive_;
};

// Names come without the prefix of their namespace.
struct XmlEvent {
  enum class Kind : std::uint8_t { start, end };

  bool starts(std::string_view element) const { return kind == Kind::start && name == element; }
  bool ends(std::string_view element) const { return kind == Kind::end && name == element; }
  // Empty if it is missing.
  std::string_view attribute(std::string_view wanted) const;
  Index number(std::string_view wanted, Index otherwise = 0) const;

  Kind kind = Kind::start;
  std::string name;
  std::vector<std::pair<std::string, std::string>> attributes;  // at the start
  std::string text;  // at the end: what came since the tag before
};

// The tags of one part, one at a time. Its faults throw a ValueError.
class XmlReader {
 public:
  XmlReader(const ZipArchive& archive, std::string part);
  XmlReader(const XmlReader&) = delete;
  XmlReader& operator=(const XmlReader&) = delete;

  std::optional<XmlEvent> next();

 private:
  void parse_more();

  ZipArchive archive_;
  std::string part_;
  std::shared_ptr<zip_file> file_;
  std::shared_ptr<XML_ParserStruct> parser_;
  std::deque<XmlEvent> events_;
  std::string text_;
  Index bytes_ = 0, bytes_since_a_tag_ = 0, depth_ = 0;
  bool is_at_end_ = false;
};

}  // namespace loramuon
