#include "data/corpus/table_records.h"

#include <algorithm>

#include "data/chat/python_text.h"

namespace loramuon {
namespace {

constexpr Index kMostLinesAboveAHeader = 20;
constexpr std::size_t kLongestName = 40;

Index filled_cells(const CsvParser::Row& row) {
  return std::ranges::count_if(row, [](const std::string& cell) { return !strip(cell).empty(); });
}

// The whole rows, up to any fault.
std::vector<CsvParser::Row> rows_of(std::string_view text, char delimiter) {
  std::vector<CsvParser::Row> rows;
  try {
    CsvParser(delimiter, "", [&](CsvParser::Row& row, Index /*line*/) {
      rows.push_back(row);
    }).add(text);
  } catch (const DataError&) {
    return rows;
  }
  return rows;
}

bool is_regular(std::string_view text, char delimiter) {
  std::vector<CsvParser::Row> rows = rows_of(text, delimiter);
  std::erase_if(rows, [](const CsvParser::Row& row) { return filled_cells(row) == 0; });
  const auto is_name = [](const std::string& cell) {
    return cell.size() <= kLongestName && !cell.starts_with(' ') &&
           cell.find_first_of(".!?") == std::string::npos && std::ranges::count(cell, ' ') < 3;
  };
  return rows.size() > 2 && filled_cells(rows.front()) > 1 &&
         std::ranges::all_of(rows.front(), is_name) &&
         std::ranges::all_of(
             rows, [&](const CsvParser::Row& row) { return row.size() == rows.front().size(); });
}

}  // namespace

TableLayout sniff_table(std::string_view start, const NameTest& is_known_name) {
  // The most known names win, and then the most columns, and then the earliest line.
  TableLayout best;
  std::pair<Index, Index> best_score{0, 0};
  std::string_view from_header = start;
  for (Index line = 1; line <= kMostLinesAboveAHeader && !start.empty(); ++line) {
    const std::string text = std::string(start.substr(0, start.find('\n'))) + '\n';
    for (const char delimiter : {',', '\t', ';', '|'}) {
      for (const CsvParser::Row& row : rows_of(text, delimiter)) {
        const Index known = std::ranges::count_if(row, is_known_name);
        const std::pair score(
            known, known > 0 ? filled_cells(row) : std::min<Index>(filled_cells(row), 2));
        if (score <= best_score ||
            (best.known_names > 0 && known <= best.known_names && line > best.header_line))
          continue;
        best_score = score;
        best = {delimiter, line, known};
        from_header = start;
      }
    }
    if (best.known_names > 1) break;
    start.remove_prefix(std::min(text.size(), start.size()));
  }
  best.is_regular = is_regular(from_header, best.delimiter);
  return best;
}

TableRecords::TableRecords(const TableLayout& layout, const std::string& name, RecordSink sink)
    : lines_to_skip_(layout.header_line - 1),
      header_line_(layout.header_line),
      name_(name),
      sink_(std::move(sink)),
      parser_(
          layout.delimiter, name, [this](CsvParser::Row& row, Index line) { take(row, line); },
          layout.header_line) {}

void TableRecords::add(std::string_view piece) {
  for (; lines_to_skip_ > 0; --lines_to_skip_) {
    if (piece.find('\n') == std::string_view::npos) return;
    piece.remove_prefix(piece.find('\n') + 1);
  }
  parser_.add(piece);
}

void TableRecords::take(CsvParser::Row& row, Index line) {
  if (filled_cells(row) == 0 || row == CsvParser::Row{"\x1a"} || row == CsvParser::Row{"```"})
    return;
  if (header_.empty()) {
    header_ = row;
    return;
  }
  // Files that were joined repeat their header, and perhaps their byte-order mark.
  if (row.front().starts_with("\xef\xbb\xbf")) row.front().erase(0, 3);
  if (row == header_) return;
  // Where the header has a space after each delimiter, so have the rows.
  for (std::size_t i = 1; i < std::min(row.size(), header_.size()); ++i) {
    if (header_[i].starts_with(' ') && !header_.front().starts_with(' ') && row[i].starts_with(' '))
      row[i].erase(0, 1);
  }
  Value::Items names;
  Value::Items cells;
  const auto named = [&](const std::string& name) { return !strip(name).empty(); };
  const auto last_named = static_cast<std::size_t>(
      std::find_if(header_.rbegin(), header_.rend(), named).base() - header_.begin());
  for (std::size_t i = 0; i < std::max(row.size(), last_named); ++i) {
    if (i < last_named && named(header_[i])) {
      names.emplace_back(std::string(strip(header_[i])));
      cells.push_back(i >= row.size() || row[i] == "NaN" ? Value::none()
                                                         : Value(std::move(row[i])));
    } else if (i >= last_named && named(row[i])) {
      throw DataError(
          "{}: line {}: the row has more cells than the header on line {} has names: put quotes "
          "around a cell that holds the delimiter",
          name_, line, header_line_);
    }
  }
  sink_({Value::dict(std::move(names), std::move(cells)), line});
}

}  // namespace loramuon
