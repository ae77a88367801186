#pragma once

#include "data/corpus/data_paths.h"
#include "data/corpus/field_names.h"
#include "data/corpus/sheet_records.h"
#include "data/io/text.h"

namespace loramuon {

enum class DataFormat : std::uint8_t { automatic, text, records };

// How to take the files' bytes.
struct FileSettings {
  std::string encoding;  // of the files that are not Unicode
  DataFormat format = DataFormat::automatic;
  FieldChoices fields;
  bool fields_must_fit = true;  // one of the files at least
  std::optional<bool> has_header;
  bool guesses_tables = false;  // from scratch, a CSV file is a text like any other
  bool as_format_1 = false;     // as runs of that format began: by extension, and by its two forms
  ObjectiveName objective = ObjectiveName::sft;
  bool has_answers = true;  // GRPO's prompts need none, unless the reward does
  Split split = Split::all;
};

// A file, and what its content shows it to be.
struct DataFile {
  enum class Kind : std::uint8_t { text, shard, json, table, parquet };

  DataFile(Path file, const FileSettings& settings, const std::string& sheet_name = "");

  bool has_records() const { return kind != Kind::text && kind != Kind::shard; }
  void read_text(const TextSink& sink) const;
  // Of running text, each line is a record with a prompt.
  void read_records(const RecordSink& sink) const;

  // The fields of its first record, or null if that cannot be read.
  Value first_record() const;

  Path path;
  std::string encoding;
  Kind kind = Kind::text;
  TableLayout table;
  std::optional<Workbook::Sheet> sheet;  // that holds the table, in a workbook
  bool is_amid_prose = false;            // of JSON: see JsonRecords
};

// Each name is a file, a folder or a pattern. The files of one come in the order of their names.
std::vector<DataFile> find_data_files(const std::vector<Path>& names, const FileSettings& settings);

}  // namespace loramuon
