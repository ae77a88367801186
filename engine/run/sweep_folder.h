#pragma once

#include "data/io/files.h"

namespace loramuon {

// Of a sweep's or a search's folder.
constexpr Index kSweepFormat = 1;

bool holds_sweep(const Path& folder);

void require_sweep_format(const Path& folder);
// Checks that the folder is free, or with `resume` that it holds a sweep, and marks it as one.
void begin_sweep(const Path& folder, bool resume);

}  // namespace loramuon
