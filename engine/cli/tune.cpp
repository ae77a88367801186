#include "engine/cli/tune.h"

#include "data/io/log.h"
#include "engine/cli/common.h"
#include "engine/report/report.h"
#include "engine/run/signals.h"
#include "engine/search/results.h"
#include "engine/search/tuner.h"

namespace loramuon {

namespace {

// Over a frozen base a lower rank costs the same. A search of format 1 goes on as it began.
bool has_short_proxy(const Job& target, const Path& folder) {
  const Json first = read_json_if_present(RunPaths{folder / "cells" / "0000"}.manifest());
  return target.config.has_base() && target.adapters.rank > 0 &&
         member(first, "format_version") != 1;
}

}  // namespace

Json tune_rate(const Invocation& call, const Job& target, Device& device, const Path& folder) {
  const Arguments& arguments = call.arguments;
  if (target.config.optimizer.lr == 0) {
    throw InputError("optimizer.lr is where the search starts, so it must be above 0");
  }
  if (target.data->validation.rows() == 0) {
    throw InputError(
        "tune compares validation losses: set data.validation, or data.validation_fraction above "
        "0");
  }
  const Config proxy =
      make_proxy(target, {arguments.proxy_rank, arguments.proxy_width, arguments.proxy_steps,
                          arguments.proxy_batch, has_short_proxy(target, folder)});
  const double start = proxy.optimizer.lr.value_or(0);
  // The search tries two rates at a time, and those share the threads.
  CellRunner runner({device, call.processes, call.threads(),
                     std::min<Index>(arguments.jobs > 0 ? arguments.jobs : call.threads(), 2)});
  const std::vector<Cell> direct = {{"target", {}, target.config}};
  const double direct_flops_each = runner.check(direct);
  const double direct_seconds_each = direct_flops_each * runner.seconds_per_flop(direct);
  runner.check({{"proxy", {}, proxy}});
  catch_stop_signals();
  runner.open(folder, arguments.resume);

  const Stopwatch clock;
  const std::vector<Outcome> tried =
      bracket_best_rate(start, [&](const std::vector<double>& rates) {
        std::vector<Cell> cells;
        std::vector<Outcome> refused;  // they bound the search, as a diverged rate does
        for (const double rate : rates) {
          Cell cell{"proxy", {{kRateKey, rate}}, proxy};
          cell.config.optimizer.lr = rate;
          try {
            check_config(cell.config);
            cells.push_back(cell);
          } catch (const InputError& error) {
            log_warning("rate {} counts as diverged: {}", rate, error.what());
            refused.push_back({cell, "", "diverged"});
          }
        }
        std::vector<Outcome> outcomes = runner.run(cells);
        outcomes.insert(outcomes.end(), refused.begin(), refused.end());  // they are the highest
        return outcomes;
      });
  if (!std::all_of(tried.begin(), tried.end(), is_final)) {
    throw SystemError("stopped before the best rate was bracketed; continue with --resume");
  }

  Json summary = summarize_sweep(tried, "");
  const Json group = summary["groups"][0];
  double flops = 0;
  for (const Outcome& outcome : tried) flops += outcome.flops;
  const auto runs = static_cast<double>(tried.size());
  Json rate = group["best_lr"];
  if (rate.is_number() && start != target.config.optimizer.lr)
    rate = tidy_rate(rate.get<double>() * target.config.optimizer.lr.value_or(0) / start);
  Json result = {{"lr", rate},
                 {"bracketed", member(group, "at_edge") == false},
                 {"runs", tried.size()},
                 {"proxy",
                  {{"rank", proxy.lora.rank},
                   {"steps", proxy.train.steps},
                   {"lr", group["best_lr"]},
                   {"batch_size", proxy.train.batch_size}}},
                 {"flops", flops},
                 {"seconds", clock.seconds()},
                 {"direct_flops", runs * direct_flops_each},
                 {"direct_seconds_estimate", runs * direct_seconds_each}};
  summary.update(result);
  if (call.processes.is_leader()) {
    write_sweep_files(folder, tried, summary);
    write_report(folder);
  }
  if (group["best_lr"].is_null()) {
    log_message(Severity::error, "the proxy diverged at every rate tried");
    return result;
  }
  Config tuned = target.config;
  tuned.optimizer.lr = rate.get<double>();
  if (call.processes.is_leader()) write_json(folder / "tuned.json", to_json(tuned));
  for (const Json& warning : summary["warnings"]) log_warning("{}", warning.get<std::string>());
  return result;
}

ExitStatus run_tune(const Invocation& call) {
  const Job target = prepare_job(load_config(call));
  const Json result = tune_rate(call, target, *call.open_device(true), call.arguments.out);
  if (result["lr"].is_null()) return kDiverged;
  print_result(call, result);
  return kDone;
}

}  // namespace loramuon
