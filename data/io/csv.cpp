#include "data/io/csv.h"

#include "data/io/text.h"

#include <algorithm>

namespace loramuon {

std::string csv_cell(std::string text, char delimiter) {
  const std::size_t first = text.find_first_not_of(" \t\r\n");
  const bool has_sign = first != std::string::npos && (text[first] == '+' || text[first] == '-');
  const bool is_number =
      has_sign && text.find_first_not_of("0123456789.,eE%", first + 1) == std::string::npos;
  const bool is_formula = first != std::string::npos &&
                          (text[first] == '=' || text[first] == '@' || (has_sign && !is_number));
  if (is_formula) text.insert(0, 1, '\'');
  if (text.find_first_of({delimiter, '"', '\n', '\r'}) == std::string::npos) return text;
  return '"' + with_all(text, "\"", "\"\"") + '"';
}

void CsvParser::add(std::string_view piece) {
  pending_ += piece;
  take_rows();
}

void CsvParser::finish() {
  finished_ = true;
  add("\n");
}

void CsvParser::take_rows() {
  std::string_view done = pending_;
  for (Row row; !done.empty(); row.clear()) {
    std::string_view rest = done;
    const bool whole = read_row(rest, row);
    const std::string_view text = whole ? done.substr(0, done.size() - rest.size()) : done;
    if (std::ssize(text) > kLargestRecord) {
      throw DataError(
          "{}: line {}: the row is over the limit of {} bytes: close its quotes, or shorten it",
          name_, line_, kLargestRecord);
    }
    if (!whole) break;
    sink_(row, line_);
    line_ += std::count(text.begin(), text.end(), '\n');
    done = rest;
  }
  pending_.erase(0, pending_.size() - done.size());
}

bool CsvParser::read_row(std::string_view& rest, Row& row) const {
  while (read_cell(rest, row.emplace_back())) {
    const bool ends = rest.front() == '\n';
    rest.remove_prefix(1);
    if (ends) return true;
  }
  return false;
}

bool CsvParser::read_plain_cell(std::string_view& rest, std::string& cell) const {
  const auto* end = std::find_if(rest.begin(), rest.end(), [&](char letter) {
    return letter == delimiter_ || letter == '\n';
  });
  cell.assign(rest.begin(), end);
  rest.remove_prefix(cell.size());
  return !rest.empty();
}

bool CsvParser::read_cell(std::string_view& rest, std::string& cell) const {
  constexpr std::size_t kNone = std::string_view::npos;
  std::size_t from = rest.find_first_not_of(' ');
  if (!has_quoting_ || from == kNone || rest[from] != '"') return read_plain_cell(rest, cell);
  for (std::size_t quote = 0; (quote = rest.find('"', from + 1)) != kNone; from = quote + 1) {
    cell += rest.substr(from + 1, quote - from - 1);
    const std::size_t next = rest.find_first_not_of(' ', quote + 1);
    if (next == kNone) return false;
    if (rest[next] == delimiter_ || rest[next] == '\n') {
      rest.remove_prefix(next);
      return true;
    }
    if (rest[quote + 1] != '"') {
      if (delimiter_ == '\t') return read_plain_cell(rest, cell);
      throw DataError(
          R"({}: line {}: text follows a closing quote: inside a quoted cell, write " as "")",
          name_, line_);
    }
    cell += '"';
  }
  if (!finished_) return false;
  if (delimiter_ == '\t') return read_plain_cell(rest, cell);
  throw DataError("{}: line {}: a quote is never closed: close it, or remove it", name_, line_);
}

}  // namespace loramuon
