#pragma once

#include "engine/search/grid.h"

namespace loramuon {

// A table of runs that need not be made again: a column for each config key that tells them apart,
// then `status` and `val_loss`.
class KnownResults {
 public:
  struct Result {
    std::string status;
    std::optional<double> val_loss;
  };

  KnownResults() = default;
  explicit KnownResults(const Path& table);

  // Null if no row has this config's values, or if it needs a score.
  const Result* find(const Config& config) const;

 private:
  std::vector<std::string> keys_;
  std::map<std::vector<Json>, Result> results_;
};

}  // namespace loramuon
