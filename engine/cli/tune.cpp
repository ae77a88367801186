#include "data/io/log.h"
#include "engine/cli/common.h"
#include "engine/report/report.h"
#include "engine/search/results.h"
#include "engine/search/tuner.h"
#include "engine/train/signals.h"

namespace loramuon {

ExitStatus run_tune(const Invocation& call) {
  const Arguments& arguments = call.arguments;
  const Job target = prepare_job(load_config(call));
  const double start = target.config.optimizer.lr.value_or(0);
  if (start == 0) {
    throw InputError("optimizer.lr is where the search starts, so it must be above 0");
  }
  if (target.data->validation.rows() == 0) {
    throw InputError(
        "tune compares validation losses: set data.validation, or data.validation_fraction above "
        "0");
  }
  const Config proxy = make_proxy(target, {arguments.proxy_rank, arguments.proxy_width,
                                           arguments.proxy_steps, arguments.proxy_batch});
  const auto device = call.open_device();
  CellRunner runner({*device, call.processes, call.threads(), arguments.jobs});
  const std::vector<Cell> direct = {{"target", {}, target.config}};
  const double direct_flops_each = runner.check(direct);
  const double direct_seconds_each = direct_flops_each * runner.seconds_per_flop(direct);
  runner.check({{"proxy", {}, proxy}});
  catch_stop_signals();
  runner.open(arguments.out, arguments.resume);

  const Stopwatch clock;
  const std::vector<Outcome> tried =
      bracket_best_rate(start, [&](const std::vector<double>& rates) {
        std::vector<Cell> cells;
        std::vector<Outcome> refused;  // they bound the search, as a diverged rate does
        for (const double rate : rates) {
          Cell cell{"proxy", {{kRateKey, rate}}, proxy};
          cell.config.optimizer.lr = rate;
          try {
            parse_config(to_json(cell.config), proxy.pins);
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
  const Json result = {{"lr", group["best_lr"]},
                       {"bracketed", member(group, "at_edge") == false},
                       {"runs", tried.size()},
                       {"proxy",
                        {{"rank", proxy.lora.rank},
                         {"steps", proxy.train.steps},
                         {"batch_size", proxy.train.batch_size}}},
                       {"flops", flops},
                       {"seconds", clock.seconds()},
                       {"direct_flops", runs * direct_flops_each},
                       {"direct_seconds_estimate", runs * direct_seconds_each}};
  summary.update(result);
  if (call.processes.is_leader()) {
    write_sweep_files(arguments.out, tried, summary);
    write_report(arguments.out);
  }
  if (group["best_lr"].is_null()) {
    log_message(Severity::error, "the proxy diverged at every rate tried");
    return kDiverged;
  }
  Config tuned = target.config;
  tuned.optimizer.lr = group["best_lr"].get<double>();
  if (call.processes.is_leader()) write_json(Path(arguments.out) / "tuned.json", to_json(tuned));
  for (const Json& warning : summary["warnings"]) log_warning("{}", warning.get<std::string>());
  print_result(call, result);
  return kDone;
}

}  // namespace loramuon
