#include "data/xlsx/archive.h"

#include <expat.h>
#include <zip.h>

#include <charconv>

#include "data/io/csv.h"

namespace loramuon {
namespace {

std::string without_prefix(std::string_view name) {
  return std::string(name.substr(name.rfind(':') + 1));
}

[[noreturn]] void refuse_large_part(const std::string& part) {
  throw ValueError("its part {} unpacks to more than the limit of {} bytes: save the sheet as CSV",
                   part, kLargestWorkbookPart);
}

}  // namespace

ZipArchive::ZipArchive(const Path& path) {
  zip* opened = zip_open(path.c_str(), ZIP_RDONLY, nullptr);
  if (opened == nullptr) throw ValueError("it is damaged or cut short: copy or save it again");
  archive_.reset(opened, zip_discard);
}

bool ZipArchive::has(const std::string& part) const {
  return zip_name_locate(archive_.get(), part.c_str(), ZIP_FL_NOCASE) >= 0;
}

std::shared_ptr<zip_file> ZipArchive::open(const std::string& part) const {
  zip_stat_t entry{};
  if (zip_stat(archive_.get(), part.c_str(), ZIP_FL_NOCASE, &entry) != 0)
    throw ValueError("its part {} is missing", part);
  if (entry.encryption_method != ZIP_EM_NONE)
    throw ValueError("it is encrypted: save it without a password");
  if (entry.size > kLargestWorkbookPart) refuse_large_part(part);
  zip_file* file = zip_fopen_index(archive_.get(), entry.index, 0);
  if (file == nullptr) throw ValueError("its part {} is damaged", part);
  return {file, zip_fclose};
}

std::string_view XmlEvent::attribute(std::string_view wanted) const {
  for (const auto& [key, value] : attributes) {
    if (key == wanted) return value;
  }
  return {};
}

Index XmlEvent::number(std::string_view wanted, Index otherwise) const {
  const std::string_view digits = attribute(wanted);
  std::from_chars(digits.data(), digits.data() + digits.size(), otherwise);
  return otherwise;
}

XmlReader::XmlReader(const ZipArchive& archive, std::string part)
    : archive_(archive),
      part_(std::move(part)),
      file_(archive.open(part_)),
      parser_(XML_ParserCreate(nullptr), XML_ParserFree) {
  XML_Parser parser = parser_.get();
  XML_SetUserData(parser, this);
  XML_SetStartElementHandler(parser, [](void* data, const char* name, const char** attributes) {
    auto& reader = *static_cast<XmlReader*>(data);
    XmlEvent& event = reader.events_.emplace_back(XmlEvent{.name = without_prefix(name)});
    for (; *attributes != nullptr; attributes += 2)
      event.attributes.emplace_back(without_prefix(attributes[0]), attributes[1]);
    reader.text_.clear();
    ++reader.depth_;
  });
  XML_SetEndElementHandler(parser, [](void* data, const char* name) {
    auto& reader = *static_cast<XmlReader*>(data);
    reader.events_.push_back(
        {XmlEvent::Kind::end, without_prefix(name), {}, std::exchange(reader.text_, "")});
    --reader.depth_;
  });
  XML_SetCharacterDataHandler(parser, [](void* data, const char* text, int length) {
    static_cast<XmlReader*>(data)->text_.append(text, length);
  });
  // No workbook has a document type, whose entities could unpack without end.
  XML_SetStartDoctypeDeclHandler(
      parser, [](void* data, const char*, const char*, const char*, int) {
        XML_StopParser(static_cast<XmlReader*>(data)->parser_.get(), XML_FALSE);
      });
}

void XmlReader::parse_more() {
  constexpr Index kBlock = Index{1} << 16, kDeepest = 256;
  // Expat reads an unfinished tag again from its start, so a long one comes in longer blocks.
  std::string block(std::max(kBlock, bytes_since_a_tag_), '\0');
  const Index count = zip_fread(file_.get(), block.data(), block.size());
  if (count < 0) throw ValueError("its part {} is damaged: copy or save it again", part_);
  if ((bytes_ += count) > kLargestWorkbookPart) refuse_large_part(part_);
  is_at_end_ = count == 0;
  if (XML_Parse(parser_.get(), block.data(), static_cast<int>(count), is_at_end_ ? 1 : 0) !=
          XML_STATUS_OK ||
      depth_ > kDeepest)
    throw ValueError("its part {} is not the XML of a workbook", part_);
  bytes_since_a_tag_ = events_.empty() ? bytes_since_a_tag_ + count : 0;
  if (bytes_since_a_tag_ > kLargestRecord)
    throw ValueError("a text in it is longer than the limit of {} bytes", kLargestRecord);
}

std::optional<XmlEvent> XmlReader::next() {
  while (events_.empty() && !is_at_end_) parse_more();
  if (events_.empty()) return std::nullopt;
  XmlEvent event = std::move(events_.front());
  events_.pop_front();
  return event;
}

}  // namespace loramuon
