#include "engine/cli/train.h"

#include "data/io/log.h"
#include "engine/train/signals.h"
#include "engine/train/trainer.h"
#include "optim/methods.h"

namespace loramuon {
namespace {

// The command line as it was typed, but for the options that say where and how far to run.
std::string same_command(const Arguments& arguments, const std::string& out) {
  std::string command;
  for (auto word = arguments.words.begin(); word != arguments.words.end(); ++word) {
    const std::string option = word->substr(0, word->find('='));
    if (option != "--out" && option != "--stop-after" && option != "--resume") {
      command += shell_word(*word) + " ";
    } else if (option == *word && option != "--resume") {
      ++word;
    }
  }
  return command + "--out " + shell_word(out);
}

std::string explain_divergence(const Arguments& arguments, const Job& job, Index step) {
  const double rate = job.config.optimizer.lr.value_or(0);
  const std::string what =
      fmt::format("training diverged at step {}: the loss or the weights are not finite", step);
  if (rate == 0)
    return what + ". optimizer.lr is 0, so the starting weights or the other rates are too large";
  const RunPaths run{arguments.out};
  const std::string retry = fmt::format(
      "{} --set optimizer.lr={:.3g}",
      same_command(arguments, (run.folder / "").parent_path().string() + "-slower"), rate / 4);
  std::string anew = fmt::format("{}. Lower optimizer.lr, in a new run:\n  {}", what, retry);
  if (!exists(run.checkpoint())) return anew;
  return fmt::format("{}\nor go on from the last good checkpoint, which is kept:\n  {} --set {}",
                     anew, retry, shell_word("model.init_from=" + arguments.out));
}

}  // namespace

void warn_of_low_rate(const Config& config) {
  constexpr double kFarBelow = 25;
  OptimizerSettings usual = config.optimizer;
  usual.lr.reset();
  const double usual_rate = with_defaults(usual, config.has_adapters(), true).lr.value_or(0);
  const double rate = config.optimizer.lr.value_or(0);
  if (!config.has_base() || rate == 0 || rate * kFarBelow > usual_rate) return;
  warn_once(
      "a rate of {:g} is far below the range of {}, which begins near {:g}, so the model will "
      "learn little. "
      "Rates from other trainers do not carry over: leave it out{}",
      rate, usual.name, usual_rate,
      usual.name == "adamw" ? "" : ", or add --set optimizer.name=adamw");
}

ExitStatus train_and_report(const Invocation& call, const Job& job, Device& device) {
  const Arguments& arguments = call.arguments;
  warn_of_low_rate(job.config);
  catch_stop_signals();
  const Json summary =
      train(job, {arguments.out, arguments.resume, arguments.stop_after, arguments.no_graph},
            device, call.processes);
  catch_stop_signals(false);
  print_result(call, summary);
  const Index steps = summary["steps"];
  if (summary["status"] == "diverged") {
    if (call.processes.is_leader())
      log_message(Severity::error, explain_divergence(arguments, job, steps));
    return kDiverged;
  }
  if (summary["status"] == "completed") return kDone;
  log_info("stopped after step {}; continue with --resume:\n  {} --resume", steps,
           same_command(arguments, arguments.out));
  return arguments.stop_after && steps >= *arguments.stop_after ? kDone : kFailed;
}

ExitStatus run_train(const Invocation& call) {
  const Job job = prepare_job(load_config(call, call.arguments.resume ? call.arguments.out : ""));
  return train_and_report(call, job, *call.open_device(true));
}

}  // namespace loramuon
