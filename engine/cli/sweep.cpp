#include "data/io/log.h"
#include "engine/cli/common.h"
#include "engine/report/report.h"
#include "engine/run/signals.h"
#include "engine/search/results.h"
#include "engine/train/recipe.h"

namespace loramuon {
namespace {

Json cost_of(const std::vector<Cell>& cells, double flops, double seconds_per_flop) {
  const double seconds = flops * seconds_per_flop;
  return {{"cells", cells.size()},
          {"flops", flops},
          {"estimated_seconds", seconds},
          {"estimated_time", format_duration(seconds)}};
}

// The cost of the whole grid, and of what --resume and --reuse leave of it.
Json dry_run(const Arguments& arguments, CellRunner& runner, const std::vector<Cell>& cells,
             double flops) {
  const bool resumes = arguments.resume && !arguments.out.empty() && holds_sweep(arguments.out);
  if (resumes) runner.reuse(arguments.out, cells);
  const double seconds_per_flop = runner.seconds_per_flop(cells);
  Json result = cost_of(cells, flops, seconds_per_flop);
  if (arguments.resume || !arguments.reuse.empty() || !arguments.known.empty()) {
    const std::vector<Cell> left = runner.left_to_run(cells);
    result["remaining"] = cost_of(left, runner.check(left), seconds_per_flop);
  }
  return result;
}

}  // namespace

ExitStatus run_sweep(const Invocation& call) {
  const Arguments& arguments = call.arguments;
  if (arguments.out.empty() && !arguments.dry_run) {
    throw InputError("--out is required, unless this is a --dry-run");
  }
  const auto device = call.open_device(true);
  const Grid grid = read_sweep(arguments.input, arguments.overrides, [&](const UserConfig& user) {
    return choose_recipe(user, *device, call.processes).job.config;
  });
  CellRunner runner({*device, call.processes, call.threads(), arguments.jobs});
  const double flops = runner.check(grid.cells);
  for (const std::string& other : arguments.reuse) runner.reuse(other, grid.cells);
  if (!arguments.known.empty()) runner.know(KnownResults(arguments.known));
  if (arguments.dry_run) {
    print_result(call, dry_run(arguments, runner, grid.cells, flops));
    return kDone;
  }
  catch_stop_signals();
  runner.open(arguments.out, arguments.resume);
  const std::vector<Outcome> outcomes = runner.run(grid.cells);
  Json summary = summarize_sweep(outcomes, grid.paired_key);
  if (call.processes.is_leader()) {
    write_sweep_files(arguments.out, outcomes, summary);
    write_report(arguments.out);
  }
  call.processes.total(0);
  for (const Json& warning : summary["warnings"]) log_warning("{}", warning.get<std::string>());
  const ExitStatus status = summary["status"] == "completed" ? kDone : kFailed;
  if (status != kDone) log_info("stopped; continue with --resume");
  if (!arguments.json) {  // a reader gets the headlines, and the rest is in the report
    Json best = Json::object();
    for (const Json& group : summary["groups"]) {
      if (group["best_lr"].is_null()) continue;
      best[group["name"].get<std::string>()] = {{"lr", group["best_lr"]},
                                                {"val_loss", group["best_val_loss"]}};
      if (group.contains("best_val_score"))
        best[group["name"].get<std::string>()]["val_score"] = group["best_val_score"];
    }
    summary = {{"best", best},
               {"completed", summary["completed"]},
               {"diverged", summary["diverged"]},
               {"report", (Path(arguments.out) / "report.html").string()}};
  }
  print_result(call, summary);
  return status;
}

}  // namespace loramuon
