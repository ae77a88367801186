// The file that `predict` writes. It grows a whole row at a time, so a killed command can go on.
#pragma once

#include <fstream>

#include "data/corpus/data_file.h"
#include "data/corpus/record_format.h"
#include "data/io/json.h"

namespace loramuon {

struct Predicted {
  std::string text;
  double confidence = 0;
  std::string fault;  // why there is no prediction
};

class PredictionsFile {
 public:
  // Touches nothing yet, and refuses a file that exists, unless it is to be resumed.
  PredictionsFile(Path path, bool resumes);

  // Each record must be shown before `open`, so that the header is known.
  void survey(const Record& record, bool has_fault);
  // `settings` are all that the predictions depend on. Until `finish` they are kept beside the
  // file.
  void open(const Json& settings);
  // Whether the next row is in the file already. Throws if another row is there.
  bool skip_if_written(const Record& record);
  void write(const Record& record, const Predicted& predicted);
  void finish();

 private:
  Value row_of(const Record& record, const Predicted& predicted) const;
  std::optional<std::string> next_written_line();
  [[noreturn]] void refuse(const std::string& reason) const;

  Path path_, settings_path_;
  RecordFormat format_;
  bool has_faults_ = false;
  std::optional<File> file_;
  std::ifstream written_;  // open while there may be more rows to skip
  Index whole_bytes_ = 0;
};

// Throws if `out` is one of the files, under any name.
void require_other_than(const Path& out, const std::vector<DataFile>& inputs);

}  // namespace loramuon
