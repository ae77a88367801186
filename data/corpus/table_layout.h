// Where a table begins in a file, and how its cells are parted.
#pragma once

#include <functional>
#include <optional>

#include "data/io/csv.h"

namespace loramuon {

struct TableLayout {
  char delimiter = ',';
  Index first_line = 1;   // of the header, or of the first row if there is none
  Index known_names = 0;  // in the header
  bool has_header = true;
  bool is_markdown = false;
  bool keeps_blank_rows =
      false;  // but for those at the end, and for empty lines between rows of several cells
  bool is_regular = false;  // whether the text would pass for a table even with no known name
  bool is_excerpt = false;  // whether it is only a small part of a document
  Index columns = 0;        // of a workbook's sheet, whose rows leave out their last empty cells
};

using NameTest = std::function<bool(const std::string&)>;

// Finds the delimiter, and the header below any title, from a file's first text. Unless
// `has_header` says so, a first row that reads like data is taken as data.
TableLayout sniff_table(std::string_view start, const NameTest& is_known_name,
                        std::optional<bool> has_header = {});

Index filled_cells(const CsvParser::Row& row);
// Such as |---|:--:|, below the header of a Markdown table.
bool is_markdown_rule(std::string_view line);

}  // namespace loramuon
