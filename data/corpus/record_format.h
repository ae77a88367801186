// Records as the lines of a CSV, TSV or JSON Lines file.
#pragma once

#include <unordered_map>

#include "data/chat/value.h"
#include "data/io/files.h"

namespace loramuon {

class RecordFormat {
 public:
  // By the file's extension.
  explicit RecordFormat(const Path& file);

  bool is_table() const { return delimiter_ != 0; }
  // A table must know all its columns before its first line. Their order is that of their first
  // mention.
  void add_columns(const Value::Items& names);
  // These end in a newline, but JSON Lines has no header.
  std::string header() const;
  std::string line(const Value& fields) const;

 private:
  std::string joined(const std::vector<std::string>& cells) const;

  char delimiter_ = 0;
  std::vector<std::string> columns_;
  std::unordered_map<std::string, std::size_t> places_;
};

}  // namespace loramuon
