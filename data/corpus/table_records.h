#pragma once

#include <optional>

#include "data/corpus/record.h"
#include "data/corpus/table_layout.h"
#include "data/io/csv.h"

namespace loramuon {

// The rows of a CSV, TSV or Markdown table, a piece of text at a time. A column with no name is
// named by its number.
class TableRecords {
 public:
  TableRecords(const TableLayout& layout, const std::string& name, RecordSink sink);
  TableRecords(const TableRecords&) = delete;
  TableRecords& operator=(const TableRecords&) = delete;

  void add(std::string_view piece);
  void finish() { parser_.finish(); }
  // In place of those two, for a row whose cells are already apart.
  void add_row(CsvParser::Row& row, Index line, Index blank_rows_before = 0);

 private:
  void take(CsvParser::Row& row, Index line);
  bool is_outside(const CsvParser::Row& row, Index line);
  void check_quotes(const CsvParser::Row& row, Index line) const;
  Record record_of(CsvParser::Row& row, Index line) const;

  TableLayout layout_;
  Index lines_to_skip_;
  std::string name_;
  RecordSink sink_;
  CsvParser parser_;
  CsvParser::Row header_;
  Index blank_rows_ = 0;  // to be kept, if another row follows
  bool is_past_fence_ = false;
};

}  // namespace loramuon
