#pragma once

#include "engine/search/cell_runner.h"

namespace loramuon {

// What a sweep's summary.json holds. Cells that differ only in rate and seed form a group.
Json summarize_sweep(const std::vector<Outcome>& outcomes, const std::string& paired_key);

std::string results_csv(const std::vector<Outcome>& outcomes);

// Writes results.csv and summary.json.
void write_sweep_files(const Path& folder, const std::vector<Outcome>& outcomes,
                       const Json& summary);

}  // namespace loramuon
