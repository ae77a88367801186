#include "data/corpus/sheet_records.h"

#include "data/chat/python_text.h"
#include "data/io/log.h"
#include "data/io/text.h"

namespace loramuon {
namespace {

// How much a sheet looks like records, rather than like a cover or a page of notes.
enum class Likeness : std::uint8_t { empty, some_text, grid, known_names };

std::pair<SheetTable, Likeness> sniff_sheet(const Workbook& workbook, const Workbook::Sheet& sheet,
                                            const NameTest& is_known_name,
                                            std::optional<bool> has_header) {
  constexpr std::size_t kSniffedRows = 64, kSniffedCellBytes = 256;
  Index columns = 0;
  std::vector<CsvParser::Row> rows;
  std::vector<Index> numbers;
  workbook.read_rows(sheet, [&](CsvParser::Row& cells, Index number) {
    columns = std::max(columns, std::ssize(cells));
    for (std::string& cell : cells) {
      if (cell.size() > kSniffedCellBytes) cell = std::string(kSniffedCellBytes, '.');
    }
    rows.push_back(cells);
    numbers.push_back(number);
    return rows.size() < kSniffedRows;
  });
  if (rows.empty()) return {{}, Likeness::empty};

  std::string csv;  // one line for each row
  for (CsvParser::Row& row : rows) {
    row.resize(columns);
    for (const std::string& cell : row)
      csv += '"' + with_all(with_all(cell, "\"", "\"\""), "\n", " ") + "\",";
    csv.back() = '\n';
  }
  const TableLayout found = sniff_table(csv, is_known_name, has_header);
  const SheetTable table(sheet, {.first_line = numbers.at(found.first_line - 1),
                                 .known_names = found.known_names,
                                 .has_header = found.has_header,
                                 .columns = columns});
  const auto wide_rows =
      std::ranges::count_if(rows, [](const auto& row) { return filled_cells(row) > 1; });
  if (found.known_names > 0 && found.first_line < std::ssize(rows))
    return {table, Likeness::known_names};
  return {table, wide_rows > 1 ? Likeness::grid : Likeness::some_text};
}

}  // namespace

SheetTable find_sheet_table(const Path& path, const std::string& wanted,
                            const NameTest& is_known_name, std::optional<bool> has_header) {
  const Workbook workbook(path);
  std::vector<std::string> names;
  std::pair best(SheetTable(), Likeness::empty);
  for (const Workbook::Sheet& sheet : workbook.sheets()) {
    names.push_back(sheet.name);
    const bool may_be_read =
        wanted.empty() ? !sheet.is_hidden : to_lower(sheet.name) == to_lower(wanted);
    if (!may_be_read || best.second == Likeness::known_names) continue;
    const auto found = sniff_sheet(workbook, sheet, is_known_name, has_header);
    if (found.second > best.second) best = found;
  }
  if (best.second == Likeness::empty) {
    throw DataError("{} has no {} with anything in it. Its sheets are {}", path.string(),
                    wanted.empty() ? "visible sheet" : "sheet " + quoted_list({wanted}),
                    quoted_list(names));
  }
  const std::string& name = best.first.first.name;
  std::erase(names, name);
  if (wanted.empty() && !names.empty() && is_news("the sheet of " + path.string())) {
    log_info("{}: the sheet {} is read, and not {}. To read another, write {}", path.string(),
             quoted_list({name}), quoted_list(names),
             printable(shell_word(path.string() + '#' + names.front())));
  }
  return best.first;
}

void read_sheet_records(const Path& path, const Workbook::Sheet& sheet, const TableLayout& layout,
                        const RecordSink& sink) {
  TableRecords records(layout, path.string(), sink);
  Index last = layout.first_line - 1;
  Workbook(path).read_rows(sheet, [&](CsvParser::Row& cells, Index number) {
    if (number <= last) return true;  // a title
    cells.resize(std::max(std::ssize(cells), layout.columns));
    records.add_row(cells, number, number - std::exchange(last, number) - 1);
    return true;
  });
}

}  // namespace loramuon
