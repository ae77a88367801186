#pragma once

#include <functional>
#include <vector>

#include "data/io/error.h"

namespace loramuon {

// Of one record of a data file, in bytes.
constexpr Index kLargestRecord = Index{1} << 24;

// A cell as a CSV file has it. Text that a spreadsheet would run as a formula gets an apostrophe in
// front.
std::string csv_cell(std::string text, char delimiter = ',');

// RFC 4180, a piece of text at a time. Between tabs, a quote that closes no cell is plain text.
class CsvParser {
 public:
  using Row = std::vector<std::string>;
  using RowSink = std::function<void(Row& row, Index line)>;

  CsvParser(char delimiter, std::string name, RowSink sink, Index first_line = 1,
            bool has_quoting = true)
      : delimiter_(delimiter),
        has_quoting_(has_quoting),
        name_(std::move(name)),
        sink_(std::move(sink)),
        line_(first_line) {}

  void add(std::string_view piece);
  void finish();

 private:
  void take_rows();
  // Each moves `rest` past what it read, and returns false if more text must come first.
  bool read_row(std::string_view& rest, Row& row) const;
  bool read_cell(std::string_view& rest, std::string& cell) const;
  bool read_plain_cell(std::string_view& rest, std::string& cell) const;

  char delimiter_;
  bool has_quoting_;
  std::string name_, pending_;
  RowSink sink_;
  Index line_;
  bool finished_ = false;
};

}  // namespace loramuon
