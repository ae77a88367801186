// Excel's .xlsx files.
#pragma once

#include "data/io/csv.h"
#include "data/xlsx/archive.h"
#include "data/xlsx/number_format.h"

namespace loramuon {

// `start` is the beginning of the file.
bool is_workbook(const Path& path, std::string_view start);

class Workbook {
 public:
  struct Sheet {
    std::string name, part;
    bool is_hidden = false;
  };
  // Returns whether more rows are wanted.
  using RowSink = std::function<bool(CsvParser::Row& cells, Index number)>;

  explicit Workbook(const Path& path);

  const std::vector<Sheet>& sheets() const { return sheets_; }
  // Each row that holds something, with its cells as the sheet shows them.
  void read_rows(const Sheet& sheet, const RowSink& sink) const;

 private:
  void read_list_of_sheets(const std::string& part);
  void read_styles(const std::string& part);

  std::string name_;
  std::optional<ZipArchive> archive_;
  std::vector<Sheet> sheets_;
  std::string strings_part_;
  std::vector<std::shared_ptr<const NumberFormat>> formats_;  // of each style
  bool counts_from_1904_ = false;
};

}  // namespace loramuon
