#pragma once

#include "data/io/files.h"

namespace loramuon {

// Writes report.html, which needs no other file, into a run's or a sweep's folder, and each of its
// figures beside it as SVG. Returns the report's path.
Path write_report(const Path& folder);

}  // namespace loramuon
