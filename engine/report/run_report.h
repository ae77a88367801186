#pragma once

#include "engine/report/page.h"
#include "engine/run/run_folder.h"

namespace loramuon {

// The score, where the model goes wrong, examples, curves, and last the settings.
void describe_run(Page& page, const RunPaths& run);

}  // namespace loramuon
