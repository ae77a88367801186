#include "engine/search/cell_runner.h"

#include <atomic>
#include <mutex>
#include <set>
#include <thread>

#include "data/io/log.h"
#include "engine/config/parser.h"
#include "engine/job/initial_weights.h"
#include "engine/run/origin.h"
#include "engine/run/run_folder.h"
#include "engine/run/signals.h"
#include "engine/train/stepper.h"
#include "engine/train/trainer.h"
#include "kernels/cpu/cpu_device.h"

namespace loramuon {
namespace {

// Written when a cell gets its folder, before it runs.
constexpr const char* kCellFile = "cell.json";

std::map<std::string, std::string> folders_by_config(const Path& cells) {
  std::map<std::string, std::string> folders;
  if (!exists(cells)) return folders;
  for (const auto& entry : std::filesystem::directory_iterator(cells)) {
    if (!exists(entry.path() / kCellFile)) continue;
    // Parsing fills in the keys that later releases have added.
    folders[identity_of(parse_config(read_json(entry.path() / kCellFile)))] =
        "cells/" + entry.path().filename().string();
  }
  return folders;
}

// Fills in what a run's summary says, if it has one. Returns the steps that it took.
double read_outcome_of(const Path& run, Outcome& outcome) {
  const std::optional<RunSummary> summary = read_summary({run});
  if (!summary) return 0;
  outcome.status = name_of(summary->status);
  outcome.seconds = summary->seconds;
  if (summary->status == RunStatus::completed) {
    outcome.val_loss = summary->val_loss;
    outcome.val_score = summary->val_score;
  }
  return static_cast<double>(summary->steps);
}

bool is_finished(const Path& run) {
  Outcome outcome;
  read_outcome_of(run, outcome);
  return is_final(outcome);
}

// The summary goes last, since it is what says that a run is finished.
void copy_finished_run(const Path& from, const Path& to) {
  const Path summary = RunPaths{from}.summary();
  for (const auto& entry : std::filesystem::directory_iterator(from)) {
    if (entry.is_regular_file() && entry.path() != summary) {
      copy_whole_file(entry.path(), to / entry.path().filename());
    }
  }
  copy_whole_file(summary, RunPaths{to}.summary());
}

}  // namespace

Job CellRunner::job_of(const Config& config, const Path& folder) {
  latest_job_ =
      prepare_job(resolve_config(to_json(config), folder), latest_job_ ? &*latest_job_ : nullptr);
  return *latest_job_;
}

double CellRunner::check(const std::vector<Cell>& cells) {
  double flops = 0;
  for (const Cell& cell : cells) {
    try {
      const Job job = job_of(cell.config);
      largest_bytes_ = std::max(largest_bytes_, Stepper::footprint(job, workers_.device).bytes);
      require_memory(workers_.device, largest_bytes_);
      flops += budget_of(job).total_flops();
    } catch (const InputError& error) {
      throw InputError("in the cell {}: {}", cell.describe(), error.what());
    }
  }
  return flops;
}

double CellRunner::seconds_per_flop(const std::vector<Cell>& cells) {
  double mean = 0;
  for (const Cell& cell : {cells.front(), cells.back()}) {
    const Job job = job_of(cell.config);
    ProcessGroup alone;
    Stepper stepper(job, workers_.device, alone);
    load_initial_weights(workers_.device, stepper.model(), job, true);
    stepper.prepare_for(1);
    Stopwatch clock;
    for (int trial = 0; trial < 2; ++trial) {  // the first warms up
      clock = {};
      stepper.queue(1);
      stepper.collect();
    }
    mean += clock.seconds() / stepper.budget().flops_per_step / 2;
  }
  return mean / static_cast<double>(workers_.processes.size());
}

// A config names its corpus and its base model, and their contents may have changed since the run.
void CellRunner::require_same_files(const Path& folder, const Cell& cell) {
  const RunPaths run{folder};
  if (!exists(run.manifest())) return;
  const Job job = job_of(cell.config, folder);
  admit_job(run, job.identity(), true);
  if (job.config.pins.format == 1 &&
      (job.data->train.has_examples() || (job.base && job.config.lora.rank == 0))) {
    warn_once(
        "some cells are of format 1, which tokenized records and stepped dense GPT-2 in another "
        "way: do not compare them with new ones");
  }
}

void CellRunner::reuse(const Path& other, const std::vector<Cell>& cells) {
  if (!holds_sweep(other)) {
    throw InputError("--reuse: {} is not the folder of a sweep", other.string());
  }
  require_sweep_format(other);
  const auto folders = folders_by_config(other / "cells");
  for (const Cell& cell : cells) {
    const auto twin = folders.find(identity_of(cell.config));
    if (twin == folders.end() || !is_finished(other / twin->second)) continue;
    require_same_files(other / twin->second, cell);
    reusable_.try_emplace(twin->first, other / twin->second);
  }
}

std::vector<Cell> CellRunner::left_to_run(const std::vector<Cell>& cells) const {
  std::set<std::string> seen;
  std::vector<Cell> left;
  for (const Cell& cell : cells) {
    const std::string identity = identity_of(cell.config);
    if (known_.find(cell.config) == nullptr && !reusable_.contains(identity) &&
        seen.insert(identity).second)
      left.push_back(cell);
  }
  return left;
}

void CellRunner::open(const Path& folder, bool resume) {
  folder_ = folder;
  if (!workers_.processes.is_leader()) return;
  lock_ = lock_folder(folder);
  begin_sweep(folder, resume);
}

std::vector<Outcome> CellRunner::assign_folders(const std::vector<Cell>& cells) {
  if (workers_.processes.is_leader()) {
    auto known = folders_by_config(folder_ / "cells");
    Index number = std::ssize(known);
    for (const Cell& cell : cells) {
      if (known_.find(cell.config) != nullptr) continue;
      const auto [place, fresh] = known.try_emplace(identity_of(cell.config));
      auto& [identity, folder] = *place;
      if (fresh) {
        while (!create_directory(folder_ / (folder = fmt::format("cells/{:04}", number)))) ++number;
        write_json(folder_ / folder / kCellFile, to_json(cell.config));
      }
      const auto twin = reusable_.find(identity);
      if (twin != reusable_.end() && !is_finished(folder_ / folder)) {
        copy_finished_run(twin->second, folder_ / folder);
      }
    }
  }
  workers_.processes.total(0);
  const auto folders = folders_by_config(folder_ / "cells");
  std::vector<Outcome> outcomes;
  for (const Cell& cell : cells) {
    const auto found = folders.find(identity_of(cell.config));
    if (const auto* result = known_.find(cell.config);
        result != nullptr && found == folders.end()) {
      outcomes.push_back({cell, "", result->status, result->val_loss});
      continue;
    }
    if (found == folders.end()) {
      throw InputError("{} must be on a file system that all ranks share", folder_.string());
    }
    require_same_files(folder_ / found->second, cell);
    read_outcome(outcomes.emplace_back(Outcome{cell, found->second}));
  }
  workers_.processes.total(0);  // all ranks must see the same cells pending
  return outcomes;
}

void CellRunner::read_outcome(Outcome& outcome) {
  const double steps = read_outcome_of(folder_ / outcome.folder, outcome);
  if (steps > 0)
    outcome.flops =
        steps * budget_of(job_of(outcome.cell.config, folder_ / outcome.folder)).flops_per_step;
}

std::vector<Outcome> CellRunner::run(const std::vector<Cell>& cells) {
  std::vector<Outcome> outcomes = assign_folders(cells);
  std::set<std::string> taken;
  std::vector<const Outcome*> pending;
  for (const Outcome& outcome : outcomes) {
    if (is_final(outcome) || !taken.insert(outcome.folder).second) continue;
    if ((std::ssize(taken) - 1) % workers_.processes.size() == workers_.processes.rank()) {
      pending.push_back(&outcome);
    }
  }
  if (!pending.empty()) train_all(pending);
  workers_.processes.total(0);
  for (Outcome& outcome : outcomes) {
    if (!is_final(outcome)) read_outcome(outcome);
  }
  return outcomes;
}

void CellRunner::train_all(const std::vector<const Outcome*>& pending) {
  // The thread count decides a run's last bits, so it must not depend on how many cells are left.
  const Index fit = workers_.device.available_bytes() / largest_bytes_;
  const Index jobs =
      workers_.device.is_host()
          ? std::clamp<Index>(workers_.jobs > 0 ? workers_.jobs : workers_.threads, 1, fit)
          : 1;
  std::mutex mutex;
  std::size_t next = 0;
  std::atomic<Index> done = 0;
  std::exception_ptr failure;
  const auto work = [&] {
    try {
      const auto own_cpu =
          jobs > 1 ? make_cpu_device(std::max<Index>(workers_.threads / jobs, 1)) : nullptr;
      while (!stop_requested()) {
        std::unique_lock lock(mutex);
        if (failure || next == pending.size()) return;
        const Outcome& outcome = *pending[next++];
        Job job = job_of(outcome.cell.config, folder_ / outcome.folder);
        if (job.base) {
          job.base =
              std::make_shared<BaseModel>(job.config.model.pretrained,
                                          job.config.pins.commit);  // its open files are not shared
        }
        lock.unlock();
        ProcessGroup alone;
        TrainObserver silent;
        const RunSummary summary = train(job, {.folder = folder_ / outcome.folder, .resume = true},
                                         own_cpu ? *own_cpu : workers_.device, alone, silent);
        if (summary.status != RunStatus::stopped) remove_checkpoints({folder_ / outcome.folder});
        log_info(
            "[{}/{}] {}: {}{}", ++done, pending.size(), outcome.cell.describe(),
            summary.val_loss ? fmt::format("{:.4f}", *summary.val_loss) : name_of(summary.status),
            summary.val_score ? fmt::format(", score {:.3f}", *summary.val_score) : "");
      }
    } catch (...) {
      const std::lock_guard lock(mutex);
      failure = std::current_exception();
    }
  };
  {
    std::vector<std::jthread> others;
    for (Index job = 1; job < std::min(jobs, std::ssize(pending)); ++job) others.emplace_back(work);
    work();
  }
  if (failure) std::rethrow_exception(failure);
}

}  // namespace loramuon
