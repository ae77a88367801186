#include "data/xlsx/workbook.h"

#include <charconv>
#include <map>

#include "data/io/log.h"
#include "data/io/text.h"
#include "data/xlsx/shared_strings.h"

namespace loramuon {
namespace {

constexpr Index kMostSheetRows = Index{1} << 24, kMostSheetColumns = Index{1} << 14;
constexpr Index kMostEntries = Index{1} << 17;  // of a workbook's sheets, or of its styles

// Runs `read`, and reports its faults as those of the workbook.
template <class Read>
void in_workbook(const std::string& name, const Read& read) {
  try {
    read();
  } catch (const ValueError& error) {
    throw DataError("{} cannot be read as a workbook: {}", name, error.what());
  }
}

void require_few(std::size_t entries) {
  if (entries > kMostEntries)
    throw ValueError("it is past the limit of {} sheets or styles", kMostEntries);
}

struct Relationship {
  std::string id, type, part;
};

// The parts to which `part` points. The empty name stands for the archive itself.
std::vector<Relationship> relationships_of(const ZipArchive& archive, const Path& part) {
  const Path folder = part.parent_path();
  XmlReader xml(archive, folder / "_rels" / (part.filename().string() + ".rels"));
  std::vector<Relationship> found;
  while (const auto event = xml.next()) {
    if (!event->starts("Relationship")) continue;
    found.push_back({std::string(event->attribute("Id")), Path(event->attribute("Type")).filename(),
                     (folder / event->attribute("Target")).lexically_normal().relative_path()});
    require_few(found.size());
  }
  return found;
}

std::string part_of_type(const std::vector<Relationship>& relationships, const std::string& type) {
  const auto found = std::ranges::find(relationships, type, &Relationship::type);
  return found == relationships.end() ? "" : found->part;
}

// From 0 for "A7". A cell with no reference follows the one before it.
Index column_of_cell(std::string_view reference, Index before) {
  Index column = 0;
  for (const char letter : reference.substr(0, 4)) {
    if (letter >= 'A' && letter <= 'Z') column = 26 * column + (letter - 'A' + 1);
  }
  column = column == 0 ? before + 1 : column - 1;
  if (column >= kMostSheetColumns)
    throw ValueError("it is past the limit of {} columns", kMostSheetColumns);
  return column;
}

template <class Number>
Number number_in_cell(const std::string& text) {
  Number number{};
  if (std::from_chars(text.data(), text.data() + text.size(), number).ec != std::errc())
    throw ValueError("a cell holds {} in place of a number", quoted_list({text}));
  return number;
}

// What a <c> element holds.
struct StoredCell {
  std::string value;
  bool has_formula = false;
};

StoredCell read_stored_cell(XmlReader& xml) {
  StoredCell cell;
  for (auto event = xml.next(); event && !event->ends("c"); event = xml.next()) {
    if (event->starts("f")) cell.has_formula = true;
    if (event->starts("is")) cell.value = read_rich_text(xml, "is");
    if (event->ends("v")) cell.value = unescaped_cell(event->text);
  }
  return cell;
}

}  // namespace

bool is_workbook(const Path& path, std::string_view start) {
  if (!start.starts_with("PK\x03\x04")) return false;
  const std::string extension = lower_case(path.extension().string());
  if (extension == ".xlsx" || extension == ".xlsm") return true;
  try {
    return ZipArchive(path).has("xl/workbook.xml");
  } catch (const ValueError&) {
    return false;
  }
}

Workbook::Workbook(const Path& path) : name_(path.string()) {
  in_workbook(name_, [&] {
    const ZipArchive& archive = archive_.emplace(path);
    read_list_of_sheets(part_of_type(relationships_of(archive, ""), "officeDocument"));
    if (sheets_.empty()) throw ValueError("it has no sheet");
  });
}

void Workbook::read_list_of_sheets(const std::string& part) {
  const std::vector<Relationship> relationships = relationships_of(archive_.value(), part);
  std::map<std::string, std::string, std::less<>> worksheets;
  for (const Relationship& to : relationships) {
    if (to.type == "worksheet") worksheets[to.id] = to.part;
  }
  XmlReader xml(archive_.value(), part);
  while (const auto event = xml.next()) {
    const auto sheet = worksheets.find(event->attribute("id"));
    if (event->starts("sheet") && sheet != worksheets.end()) {
      sheets_.push_back({std::string(event->attribute("name")), sheet->second,
                         event->attribute("state").ends_with("idden")});
      worksheets.erase(sheet);
    }
    if (event->starts("workbookPr") && !event->attribute("date1904").empty())
      counts_from_1904_ = event->attribute("date1904") == "true" || event->number("date1904") == 1;
  }
  strings_part_ = part_of_type(relationships, "sharedStrings");
  if (const std::string styles = part_of_type(relationships, "styles"); !styles.empty())
    read_styles(styles);
}

void Workbook::read_styles(const std::string& part) {
  std::map<Index, std::shared_ptr<const NumberFormat>> by_id;
  bool is_in_cell_styles = false;
  XmlReader xml(archive_.value(), part);
  for (auto event = xml.next(); event && !event->ends("cellXfs"); event = xml.next()) {
    const Index id = event->number("numFmtId");
    if (event->starts("numFmt"))
      by_id[id] = std::make_shared<NumberFormat>(event->attribute("formatCode"));
    is_in_cell_styles = is_in_cell_styles || event->starts("cellXfs");
    if (is_in_cell_styles && event->starts("xf")) {
      if (!by_id.contains(id))
        by_id[id] = std::make_shared<NumberFormat>(builtin_number_format(id));
      formats_.push_back(by_id[id]);
    }
    require_few(formats_.size() + by_id.size());
  }
}

void Workbook::read_rows(const Sheet& sheet, const RowSink& sink) const {
  in_workbook(name_, [&] {
    XmlReader xml(archive_.value(), sheet.part);
    SharedStrings strings(archive_.value(), strings_part_);
    const NumberFormat general;
    const auto read_cell = [&](const XmlEvent& start) -> std::string {
      const auto [value, has_formula] = read_stored_cell(xml);
      const std::string_view type = start.attribute("t");
      if (has_formula && value.empty() && type != "str" && is_news(name_ + " has no stored values"))
        log_warning(
            "{}: a formula has no stored value, and is read as empty (the first in {}): open the "
            "workbook in a spreadsheet program, and save it",
            name_, start.attribute("r"));
      if (type == "e" && is_news(name_ + " has errors"))
        log_warning("{}: {} shows the error {}, which is read as text", name_, start.attribute("r"),
                    value);
      if (value.empty()) return "";
      if (type == "s") return strings.at(number_in_cell<Index>(value));
      if (type == "b") return value == "0" ? "FALSE" : "TRUE";
      if (!type.empty() && type != "n") return value;
      const auto style = static_cast<std::size_t>(start.number("s"));
      return (style < formats_.size() ? *formats_[style] : general)
          .show(number_in_cell<double>(value), counts_from_1904_);
    };

    CsvParser::Row cells;
    Index number = 0;
    Index column = -1;
    Index bytes = 0;
    for (auto event = xml.next(); event && !event->ends("sheetData"); event = xml.next()) {
      if (event->starts("row")) {
        number = std::max(event->number("r"), number + 1);
        if (number > kMostSheetRows)
          throw ValueError("it is past the limit of {} rows", kMostSheetRows);
        cells.clear();
        column = -1;
        bytes = 0;
      } else if (event->starts("c")) {
        column = column_of_cell(event->attribute("r"), column);
        std::string cell = read_cell(*event);
        if ((bytes += std::ssize(cell)) > kLargestRecord)
          throw ValueError("row {} is longer than the limit of {} bytes", number, kLargestRecord);
        if (cell.empty()) continue;
        cells.resize(std::max(std::ssize(cells), column + 1));
        cells[column] = std::move(cell);
      } else if (event->ends("row") && !cells.empty() && !sink(cells, number)) {
        return;
      }
    }
    while (xml.next()) {
    }  // a part's checksum is tested at its end
  });
}

}  // namespace loramuon
