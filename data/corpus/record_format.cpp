#include "data/corpus/record_format.h"

#include "data/chat/python_text.h"
#include "data/io/csv.h"
#include "data/io/text.h"

namespace loramuon {

RecordFormat::RecordFormat(const Path& file) {
  const std::string extension = lower_case(file.extension().string());
  if (extension == ".csv" || extension == ".tsv") {
    delimiter_ = extension == ".csv" ? ',' : '\t';
  } else if (extension != ".jsonl" && extension != ".ndjson") {
    throw DataError("cannot tell how to write {}: end its name in .csv, .tsv or .jsonl",
                    file.string());
  }
}

void RecordFormat::add_columns(const Value::Items& names) {
  constexpr std::size_t kMostColumns = 16384;  // as in Excel
  if (!is_table()) return;
  for (const Value& name : names) {
    if (places_.try_emplace(name.text(), columns_.size()).second) columns_.push_back(name.text());
  }
  if (columns_.size() > kMostColumns)
    throw DataError("the records have more than the limit of {} columns: write a .jsonl file",
                    kMostColumns);
}

std::string RecordFormat::joined(const std::vector<std::string>& cells) const {
  std::string text;
  for (const std::string& cell : cells) text += csv_cell(cell, delimiter_) + delimiter_;
  text.back() = '\n';
  return text;
}

std::string RecordFormat::header() const { return is_table() ? joined(columns_) : ""; }

std::string RecordFormat::line(const Value& fields) const {
  const JsonStyle as_read{.keeps_spelling = true};
  if (!is_table()) return to_json_text(fields, as_read) + '\n';
  std::vector<std::string> cells(columns_.size());
  for (std::size_t i = 0; i < fields.keys().size(); ++i) {
    const Value& value = fields.items()[i];
    cells[places_.at(fields.keys()[i].text())] =
        value.is_text() || value.is_null() ? value.text() : to_json_text(value, as_read);
  }
  return joined(cells);
}

}  // namespace loramuon
