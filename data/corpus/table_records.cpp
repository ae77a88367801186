#include "data/corpus/table_records.h"

#include <algorithm>

#include "data/chat/python_text.h"
#include "data/io/log.h"

namespace loramuon {
namespace {

bool is_filled(const std::string& cell) { return !strip(cell).empty(); }

// Drops the bars at the edges and the padding, and keeps \| within its cell.
CsvParser::Row markdown_cells(const CsvParser::Row& row) {
  CsvParser::Row cells;
  for (const std::string& cell : row) {
    if (!cells.empty() && cells.back().ends_with('\\')) {
      cells.back().back() = '|';
      cells.back() += cell;
    } else {
      cells.push_back(cell);
    }
  }
  for (std::string& cell : cells) cell = std::string(strip(cell));
  if (cells.back().empty()) cells.pop_back();
  if (!cells.empty() && cells.front().empty()) cells.erase(cells.begin());
  return cells;
}

std::string as_written(const CsvParser::Row& row, char delimiter) {
  std::string text;
  for (const std::string& cell : row) text += cell + delimiter;
  text.pop_back();
  return text;
}

}  // namespace

TableRecords::TableRecords(const TableLayout& layout, const std::string& name, RecordSink sink)
    : layout_(layout),
      lines_to_skip_(layout.first_line - 1),
      name_(name),
      sink_(std::move(sink)),
      parser_(
          layout.delimiter, name, [this](CsvParser::Row& row, Index line) { take(row, line); },
          layout.first_line, !layout.is_markdown) {}

void TableRecords::add(std::string_view piece) {
  for (; lines_to_skip_ > 0; --lines_to_skip_) {
    if (piece.find('\n') == std::string_view::npos) return;
    piece.remove_prefix(piece.find('\n') + 1);
  }
  parser_.add(piece);
}

// The words around a table that was copied from a chat.
bool TableRecords::is_outside(const CsvParser::Row& row, Index line) {
  if (row.size() == 1 && row.front().starts_with("```")) {
    is_past_fence_ = row.front() == "```" && !is_past_fence_;
    return true;
  }
  if (layout_.is_markdown && is_markdown_rule(as_written(row, '|'))) return true;
  if (!is_past_fence_ && (!layout_.is_markdown || row.size() > 1)) return false;
  if (is_news(name_ + " has text outside its table"))
    log_warning("{}: text outside the table is not read (the first on line {})", name_, line);
  return true;
}

// A stray quote joins the lines up to the next one into one cell. Each still looks like a row.
void TableRecords::check_quotes(const CsvParser::Row& row, Index line) const {
  const auto spans_lines = [](const std::string& cell) {
    return cell.find('\n') != std::string::npos;
  };
  if (header_.size() < 2 || std::ranges::none_of(row, spans_lines)) return;
  Index lines = 0;
  bool are_rows = true;
  const auto count = [&](CsvParser::Row& cells, Index /*line*/) {
    ++lines;
    are_rows = are_rows && cells.size() == header_.size() && std::ranges::all_of(cells, is_filled);
  };
  CsvParser(layout_.delimiter, name_, count, 1, false)
      .add(as_written(row, layout_.delimiter) + '\n');
  if (are_rows && layout_.delimiter == '\t') {
    throw DataError(
        R"({}: line {}: a quote joins this line and the next {} into one row, though each looks like a row of its own: remove the quote, or put the cell in quotes and write it as "")",
        name_, line, lines - 1);
  }
  // Commas are common within a text, so there it takes more to raise a doubt.
  if (are_rows && lines > 2 && is_news(name_ + " may have a stray quote"))
    log_warning(
        "{}: line {}: a quote joins {} lines into one row, though each looks like a row of its own",
        name_, line, lines);
}

Record TableRecords::record_of(CsvParser::Row& row, Index line) const {
  const std::size_t columns =
      layout_.has_header
          ? std::find_if(header_.rbegin(), header_.rend(), is_filled).base() - header_.begin()
          : header_.size();
  if (std::any_of(row.begin() + std::min(columns, row.size()), row.end(), is_filled)) {
    throw DataError(
        "{}: line {}: the row has more cells than {} on line {}: put quotes around a cell that "
        "holds the delimiter",
        name_, line, layout_.has_header ? "the header has names" : "the first row",
        layout_.first_line);
  }
  Value::Items names;
  Value::Items cells;
  for (std::size_t i = 0; i < columns; ++i) {
    names.emplace_back(is_filled(header_[i]) ? std::string(strip(header_[i]))
                                             : std::to_string(i + 1));
    cells.push_back(i >= row.size() ? Value::none() : Value(std::move(row[i])));
  }
  Record record{.line = line};
  static const Value nan("NaN");
  if (std::ranges::count(cells, nan) > 0) record.as_written = Value::dict(names, cells);
  std::ranges::replace(cells, nan, Value::none());
  record.fields = Value::dict(std::move(names), std::move(cells));
  return record;
}

void TableRecords::take(CsvParser::Row& row, Index line) {
  if (filled_cells(row) == 0) return add_row(row, line);
  if (row == CsvParser::Row{"\x1a"} || is_outside(row, line)) return;
  if (layout_.is_markdown) row = markdown_cells(row);
  if (row != header_) check_quotes(row, line);
  add_row(row, line);
}

void TableRecords::add_row(CsvParser::Row& row, Index line, Index blank_rows_before) {
  const bool is_blank = filled_cells(row) == 0;
  if (layout_.keeps_blank_rows && !header_.empty() && (!is_blank || row.size() >= header_.size()))
    blank_rows_ += blank_rows_before + (is_blank ? 1 : 0);
  if (is_blank) return;
  if (header_.empty()) header_ = layout_.has_header ? row : CsvParser::Row(row.size());
  // Files that were joined repeat their header, and perhaps their byte-order mark.
  if (row.front().starts_with("\xef\xbb\xbf")) row.front().erase(0, 3);
  if (row == header_) return;
  // Where the header has a space after each delimiter, so have the rows.
  for (std::size_t i = 1; i < std::min(row.size(), header_.size()); ++i) {
    if (header_[i].starts_with(' ') && !header_.front().starts_with(' ') && row[i].starts_with(' '))
      row[i].erase(0, 1);
  }
  for (; blank_rows_ > 0; --blank_rows_) {
    CsvParser::Row blank(header_.size());
    sink_(record_of(blank, line - blank_rows_));
  }
  sink_(record_of(row, line));
}

}  // namespace loramuon
