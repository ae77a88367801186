#pragma once

#include <optional>

#include "data/io/json.h"
#include "engine/run/run_folder.h"

namespace loramuon {

// metrics.jsonl, and on request the same numbers as a TensorBoard event file.
class MetricsLog {
 public:
  // Drops the lines after `last_step`, which a killed run may have left.
  MetricsLog(const RunPaths& run, Index last_step, bool tensorboard);

  // The last step of the lines that were dropped, or 0.
  Index dropped_step() const { return dropped_step_; }
  void append(const Json& line);
  void add_to_last_line(const Json& members);
  // Before a checkpoint, which must never be ahead of the log.
  void sync() { lines_.sync(); }

 private:
  Path path_;
  File lines_;
  Json last_line_;
  Index last_line_begin_ = 0, bytes_ = 0;
  Index dropped_step_ = 0;
  std::optional<File> events_;
};

// The whole lines of a metrics file, up to the first that is not.
std::vector<Json> read_metrics(const Path& path);

}  // namespace loramuon
