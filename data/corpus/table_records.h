#pragma once

#include <optional>

#include "data/corpus/record.h"
#include "data/io/csv.h"

namespace loramuon {

struct TableLayout {
  char delimiter = ',';
  Index header_line = 1;
  Index known_names = 0;    // in the header
  bool is_regular = false;  // whether the text would pass for a table even with none
};

using NameTest = std::function<bool(const std::string&)>;

// Finds the delimiter, and the header below any title, from a file's first text.
TableLayout sniff_table(std::string_view start, const NameTest& is_known_name);

// The rows of a CSV or TSV file, a piece of text at a time.
class TableRecords {
 public:
  TableRecords(const TableLayout& layout, const std::string& name, RecordSink sink);
  TableRecords(const TableRecords&) = delete;
  TableRecords& operator=(const TableRecords&) = delete;

  void add(std::string_view piece);
  void finish() { parser_.finish(); }

 private:
  void take(CsvParser::Row& row, Index line);

  Index lines_to_skip_, header_line_;
  std::string name_;
  RecordSink sink_;
  CsvParser parser_;
  CsvParser::Row header_;
};

}  // namespace loramuon
