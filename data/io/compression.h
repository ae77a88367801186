#pragma once

#include "data/io/files.h"

namespace loramuon {

// As open_input, but gzip and zstd are unpacked as they are read. The stream cannot seek.
std::unique_ptr<std::istream> open_unpacked(const Path& path);

}  // namespace loramuon
