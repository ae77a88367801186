#pragma once

#include <map>

#include "engine/job/job.h"
#include "engine/run/sweep_folder.h"
#include "engine/run/validation.h"
#include "engine/search/known_results.h"
#include "kernels/device.h"

namespace loramuon {

// A cell and what became of it.
struct Outcome {
  Cell cell;
  std::string folder;  // relative to the sweep's; empty for a known result
  std::string status = "pending";
  std::optional<double> val_loss;
  double seconds = 0, flops = 0;
  std::optional<double> val_score;

  Validation validation() const { return {val_loss, val_score}; }
};

// Where cells run: several single CPU runs side by side, or one at a time on this rank's GPU.
struct Workers {
  Device& device;
  ProcessGroup& processes;
  Index threads = 1;
  Index jobs = 0;  // 0 is one for each thread
};

// Trains cells in the subfolders of one sweep folder. A cell is known by its config, so a finished
// one is found again however the grid has changed.
class CellRunner {
 public:
  explicit CellRunner(const Workers& workers) : workers_(workers) {}

  // Reads the cells' files and plans their memory. Returns their FLOPs.
  double check(const std::vector<Cell>& cells);
  // Of all ranks together, from a timed step of the first and the last cell.
  double seconds_per_flop(const std::vector<Cell>& cells);

  // Cells that are finished in another sweep's folder will be copied from there.
  void reuse(const Path& other, const std::vector<Cell>& cells);
  // Cells in this table get no folder, unless they have one already.
  void know(KnownResults results) { known_ = std::move(results); }
  // Those that neither has found, each config once.
  std::vector<Cell> left_to_run(const std::vector<Cell>& cells) const;
  void open(const Path& folder, bool resume);
  // Every rank must call it, after `check`. After a stop signal, some outcomes are not final.
  std::vector<Outcome> run(const std::vector<Cell>& cells);

 private:
  // With the pins of the run in `folder`, if it has begun.
  Job job_of(const Config& config, const Path& folder = {});
  void require_same_files(const Path& folder, const Cell& cell);
  std::vector<Outcome> assign_folders(const std::vector<Cell>& cells);
  void read_outcome(Outcome& outcome);
  void train_all(const std::vector<const Outcome*>& pending);

  Workers workers_;
  KnownResults known_;
  Path folder_;
  std::unique_ptr<File> lock_;
  std::map<std::string, Path> reusable_;  // by config
  std::optional<Job> latest_job_;         // its corpus and tokenizer are shared with the next
  Index largest_bytes_ = 1;
};

inline bool is_final(const Outcome& outcome) {
  return outcome.status == "completed" || outcome.status == "diverged";
}

}  // namespace loramuon
