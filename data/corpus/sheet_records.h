// The table in a workbook, read as the same sheet would be from a CSV file.
#pragma once

#include "data/corpus/table_records.h"
#include "data/xlsx/workbook.h"

namespace loramuon {

// The layout's lines are the sheet's rows.
using SheetTable = std::pair<Workbook::Sheet, TableLayout>;

// In the sheet that is `wanted`, or else in the first visible one that has records.
SheetTable find_sheet_table(const Path& path, const std::string& wanted,
                            const NameTest& is_known_name, std::optional<bool> has_header);

void read_sheet_records(const Path& path, const Workbook::Sheet& sheet, const TableLayout& layout,
                        const RecordSink& sink);

}  // namespace loramuon
