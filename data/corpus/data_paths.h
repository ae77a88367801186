// Which files a name stands for.
#pragma once

#include <set>

#include "data/io/files.h"

namespace loramuon {

// What the files are for. Of a folder that has splits, only the fitting one is read.
enum class Split : std::uint8_t { all, train, validation, test };

// Past any .gz or .zst, in lower case.
std::string extension_of(const Path& path);

// "book.xlsx#Orders" is the sheet Orders of book.xlsx. The sheet of any other name is empty.
std::pair<Path, std::string> file_and_sheet(const Path& name);

// `name` is a file, a folder or a pattern.
std::set<Path> paths_named(const Path& name, Split split);

}  // namespace loramuon
