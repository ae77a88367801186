#include "data/corpus/table_layout.h"

#include <algorithm>

#include "data/chat/python_text.h"

namespace loramuon {
namespace {

using Rows = std::vector<CsvParser::Row>;

constexpr Index kMostLinesAboveAHeader = 20;
constexpr std::size_t kLongestName = 40;
constexpr std::size_t kMostBytesAroundATable = 200;  // of a small one, such as a chat's own words
constexpr std::size_t kBytesThatShowTheDelimiter = 4096;

// The whole rows that hold something, up to any fault.
Rows rows_of(std::string_view text, char delimiter) {
  Rows rows;
  try {
    CsvParser(delimiter, "", [&](CsvParser::Row& row, Index /*line*/) {
      if (filled_cells(row) > 0) rows.push_back(row);
    }).add(text);
  } catch (const DataError&) {
    return rows;
  }
  return rows;
}

bool have_one_width(const Rows& rows) {
  return std::ranges::all_of(
      rows, [&](const CsvParser::Row& row) { return row.size() == rows.front().size(); });
}

bool is_name(const std::string& cell) {
  return cell.size() <= kLongestName && cell.find_first_of(".!?") == std::string::npos &&
         std::ranges::count(strip(cell), ' ') < 3;
}

// A name is short, and is neither a number nor a value of its own column.
bool begins_with_names(const Rows& rows) {
  for (std::size_t column = 0; column < rows.front().size(); ++column) {
    const std::string& cell = rows.front()[column];
    const auto repeats_it = [&](const CsvParser::Row& row) {
      return column < row.size() && row[column] == cell && row != rows.front();
    };
    if (strip(cell).empty()) continue;
    if (!is_name(cell) || cell.find_first_not_of(" -0123456789") == std::string::npos ||
        std::any_of(rows.begin() + 1, rows.end(), repeats_it))
      return false;
  }
  return true;
}

std::string_view first_line_of(std::string_view text) { return text.substr(0, text.find('\n')); }

std::string_view after_first_line(std::string_view text) {
  return text.substr(std::min(first_line_of(text).size() + 1, text.size()));
}

// Up to a closing fence, or to the first line that is no row of a Markdown table.
std::size_t table_length(std::string_view text, bool is_markdown) {
  std::string_view rest = text;
  while (!rest.empty() && !rest.starts_with("```") &&
         (!is_markdown || first_line_of(rest).find('|') != std::string_view::npos))
    rest = after_first_line(rest);
  return text.size() - rest.size();
}

// A line, read as the header.
struct Candidate {
  std::string_view text;  // from that line on
  char delimiter = ',';
  Index line = 1, known_names = 0, cells = 0;
};

Candidate best_reading(std::string_view text, Index line, const NameTest& is_known_name) {
  Candidate best;
  std::tuple<Index, bool, Index> best_score;
  for (const char delimiter : {',', '\t', ';', '|'}) {
    const Rows header = rows_of(std::string(first_line_of(text)) + '\n', delimiter);
    const Rows rows = rows_of(text.substr(0, kBytesThatShowTheDelimiter), delimiter);
    if (header.empty() && (rows.empty() || strip(first_line_of(text)).empty())) continue;
    const CsvParser::Row& row = header.empty() ? rows.front() : header.front();
    const Index known = std::ranges::count_if(row, is_known_name);
    const Index cells = filled_cells(row);
    const std::tuple score(known, known == 0 && cells > 1 && have_one_width(rows), cells);
    if (score <= best_score) continue;
    best_score = score;
    best = {text, delimiter, line, known, cells};
  }
  return best;
}

// A title has fewer cells than the header. A row may hold a known name as a value.
bool is_better_header(const Candidate& later, const Candidate& earlier) {
  if (later.known_names <= earlier.known_names)
    return earlier.known_names == 0 && std::min<Index>(later.cells, 2) > earlier.cells;
  const bool has_only_names =
      later.known_names > 1 && (later.known_names == later.cells || earlier.known_names == 0);
  return has_only_names || later.cells > earlier.cells || earlier.cells < 2;
}

}  // namespace

Index filled_cells(const CsvParser::Row& row) {
  return std::ranges::count_if(row, [](const std::string& cell) { return !strip(cell).empty(); });
}

bool is_markdown_rule(std::string_view line) {
  return line.find_first_not_of("|-: ") == std::string_view::npos &&
         line.find("--") != std::string_view::npos && line.find('|') != std::string_view::npos;
}

TableLayout sniff_table(std::string_view start, const NameTest& is_known_name,
                        std::optional<bool> has_header) {
  const NameTest no_name = [](const std::string& /*cell*/) { return false; };
  Candidate best{start};
  std::string_view rest = start;
  for (Index line = 1; line <= kMostLinesAboveAHeader && !rest.empty() && best.known_names < 2;
       ++line) {
    const Candidate candidate =
        best_reading(rest, line, has_header == false ? no_name : is_known_name);
    if (is_better_header(candidate, best)) best = candidate;
    rest = after_first_line(rest);
  }
  TableLayout layout{best.delimiter, best.line, best.known_names};
  layout.is_markdown = is_markdown_rule(first_line_of(after_first_line(best.text)));
  if (layout.is_markdown) layout.delimiter = '|';
  const std::size_t length = table_length(best.text, layout.is_markdown);
  const bool is_set_off = layout.is_markdown || length < best.text.size();
  layout.is_excerpt =
      is_set_off && start.size() - length > std::max(length, kMostBytesAroundATable);

  const Rows rows = rows_of(best.text.substr(0, length), layout.delimiter);
  const bool has_names = !rows.empty() && begins_with_names(rows);
  layout.has_header =
      has_header.value_or(has_names || layout.known_names > 0 || layout.is_markdown);
  const auto is_indented = [](const std::string& cell) { return cell.starts_with(' '); };
  layout.is_regular = has_names && rows.size() > 2 && filled_cells(rows.front()) > 1 &&
                      have_one_width(rows) && std::ranges::none_of(rows.front(), is_indented);
  return layout;
}

}  // namespace loramuon
