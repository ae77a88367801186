#include "engine/search/cell_runner.h"

#include <atomic>
#include <mutex>
#include <set>
#include <thread>

#include "engine/log.h"
#include "engine/run_folder.h"
#include "engine/signals.h"
#include "engine/stepper.h"
#include "engine/trainer.h"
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
    folders[to_text(to_json(parse_config(read_json(entry.path() / kCellFile))))] =
        "cells/" + entry.path().filename().string();
  }
  return folders;
}

}  // namespace

Job CellRunner::job_of(const Config& config) {
  latest_job_ = prepare_job(config, latest_job_ ? &*latest_job_ : nullptr);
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

double CellRunner::estimate_seconds(const std::vector<Cell>& cells) {
  const double flops = check(cells);
  double seconds_per_flop = 0;
  for (const Cell& cell : {cells.front(), cells.back()}) {
    const Job job = job_of(cell.config);
    ProcessGroup alone;
    Stepper stepper(job, workers_.device, alone);
    load_initial_weights(workers_.device, stepper.state(), job, true);
    Stopwatch clock;
    for (int trial = 0; trial < 2; ++trial) {  // the first warms up
      clock = {};
      stepper.queue(1);
      stepper.collect();
    }
    seconds_per_flop += clock.seconds() / stepper.budget().flops_per_step / 2;
  }
  return flops * seconds_per_flop / static_cast<double>(workers_.processes.size());
}

void CellRunner::open(const Path& folder, bool resume) {
  folder_ = folder;
  if (!workers_.processes.is_leader()) return;
  lock_ = lock_folder(folder);
  const Path marker = folder / "sweep.json";
  if (exists(marker) && exists(folder / "cells")) {
    if (!resume) {
      throw InputError(
          "{} already holds a sweep: pass --resume to continue it, or choose another --out",
          folder.string());
    }
    require_format(reading(marker.string(),
                           [&] { return read_json(marker).value("format_version", Index{0}); }),
                   kSweepFormat, marker.string());
    return;
  }
  for (const char* name :
       {"sweep.json", "summary.json", "results.csv", "report.html", "tuned.json"}) {
    if (exists(folder / name)) {
      throw InputError("{} exists and is not part of a sweep: choose another --out",
                       (folder / name).string());
    }
  }
  create_directories(folder / "cells");
  write_json(marker, {{"format_version", kSweepFormat}});
}

std::vector<Outcome> CellRunner::assign_folders(const std::vector<Cell>& cells) {
  if (workers_.processes.is_leader()) {
    auto known = folders_by_config(folder_ / "cells");
    Index number = std::ssize(known);
    for (const Cell& cell : cells) {
      const Json config = to_json(cell.config);
      if (!known.try_emplace(to_text(config)).second) continue;
      Path fresh;
      while (!create_directory(fresh = folder_ / "cells" / fmt::format("{:04}", number))) ++number;
      write_json(fresh / kCellFile, config);
    }
  }
  workers_.processes.total(0);
  const auto folders = folders_by_config(folder_ / "cells");
  std::vector<Outcome> outcomes;
  for (const Cell& cell : cells) {
    const auto found = folders.find(to_text(to_json(cell.config)));
    if (found == folders.end()) {
      throw InputError("{} must be on a file system that all ranks share", folder_.string());
    }
    read_outcome(outcomes.emplace_back(Outcome{cell, found->second}));
  }
  workers_.processes.total(0);  // all ranks must see the same cells pending
  return outcomes;
}

void CellRunner::read_outcome(Outcome& outcome) {
  const Path path = RunPaths{folder_ / outcome.folder}.summary();
  if (!exists(path)) return;
  const Json summary = read_json(path);
  reading(path.string(), [&] {
    outcome.status = summary.at("status");
    outcome.seconds = summary.at("seconds");
    outcome.flops =
        summary.at("steps").get<double>() * budget_of(job_of(outcome.cell.config)).flops_per_step;
    if (outcome.status == "completed" && summary.at("val_loss").is_number()) {
      outcome.val_loss = summary.at("val_loss").get<double>();
    }
  });
}

std::vector<Outcome> CellRunner::run(const std::vector<Cell>& cells) {
  check(cells);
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
  for (Outcome& outcome : outcomes) read_outcome(outcome);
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
        Job job = job_of(outcome.cell.config);
        if (job.base) {
          job.base = std::make_shared<BaseModel>(
              job.config.model.pretrained);  // its open files are not shared
        }
        lock.unlock();
        ProcessGroup alone;
        const Json summary =
            train(job, {.folder = folder_ / outcome.folder, .resume = true, .quiet = true},
                  own_cpu ? *own_cpu : workers_.device, alone);
        const Json& loss = summary["val_loss"];
        log_info("[{}/{}] {}: {}", ++done, pending.size(), outcome.cell.describe(),
                 loss.is_number() ? fmt::format("{:.4f}", loss.get<double>())
                                  : summary["status"].get<std::string>());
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
