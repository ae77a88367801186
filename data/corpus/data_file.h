#pragma once

#include "data/corpus/forms.h"
#include "data/corpus/table_records.h"
#include "data/io/text.h"

namespace loramuon {

enum class DataFormat : std::uint8_t { automatic, text, records };

// How to take the files' bytes.
struct FileSettings {
  std::string encoding;  // empty means UTF-8
  DataFormat format = DataFormat::automatic;
  FieldNames fields;
  bool guesses_tables = false;  // from scratch, a CSV file is a text like any other
  bool as_format_1 = false;     // as runs of that format began: by extension, and by its two forms
};

// A file, and what its content shows it to be.
struct DataFile {
  enum class Kind : std::uint8_t { text, shard, json, table };

  DataFile(Path file, const FileSettings& settings);

  bool has_records() const { return kind == Kind::json || kind == Kind::table; }
  void read_text(const TextSink& sink) const;
  void read_records(const RecordSink& sink) const;

  Path path;
  std::string encoding;
  Kind kind = Kind::text;
  TableLayout table;
};

// Each name is a file, a folder or a pattern. The files of one come in the order of their names.
std::vector<DataFile> find_data_files(const std::vector<Path>& names, const FileSettings& settings);

}  // namespace loramuon
