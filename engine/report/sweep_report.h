#pragma once

#include "engine/report/page.h"

namespace loramuon {

// From the sweep's summary.json, and the metrics of its best runs.
void describe_sweep(Page& page, const Path& folder, const Json& summary);

}  // namespace loramuon
