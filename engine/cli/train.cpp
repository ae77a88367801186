#include "engine/cli/train.h"

#include "data/io/progress.h"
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

// Tells the user how a run goes.
class LogObserver final : public TrainObserver {
 public:
  LogObserver(const Job& job, const Device& device, Index ranks)
      : config_(job.config), device_(device), ranks_(ranks) {}

  void on_start(const Budget& budget, std::optional<Index> resumed_step) override {
    if (resumed_step) log_info("resuming after step {}", *resumed_step);
    log_info("training {} parameters with {} for {} steps on {}{}", budget.trainable_parameters,
             config_.optimizer.name, budget.steps, device_.description(),
             ranks_ > 1 ? fmt::format(" x {} ranks", ranks_) : "");
    if (config_.train.precision == Precision::bf16 && !device_.has_fast_bf16())
      log_warning("this device has no bf16 hardware: bf16 works, but gains nothing over fp32");
    first_step_ = resumed_step.value_or(0);
    last_step_ = budget.steps;
    progress_.emplace("step", first_step_, last_step_);
  }
  void on_step(Index step, double loss, double tokens_per_second) override {
    if (progress_)
      progress_->update(step,
                        fmt::format("  loss {:.4f}  {:.0f} tokens/s", loss, tokens_per_second));
  }
  void on_validation(Index step, double loss) override {
    log_info("{}: validation loss {:.4f}",
             step == 0 ? "before training" : fmt::format("step {}", step), loss);
    if (step == 0)
      progress_.emplace("step", first_step_, last_step_);  // so that its time is no step's
  }

 private:
  const Config& config_;
  const Device& device_;
  Index ranks_, first_step_ = 0, last_step_ = 0;
  std::optional<Progress> progress_;
};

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

RunSummary train_with_log(const Invocation& call, const Job& job, Device& device) {
  const Arguments& arguments = call.arguments;
  warn_of_low_rate(job.config);
  LogObserver observer(job, device, call.processes.size());
  catch_stop_signals();
  const RunSummary summary =
      train(job, {arguments.out, arguments.resume, arguments.stop_after, arguments.no_graph},
            device, call.processes, observer);
  catch_stop_signals(false);
  return summary;
}

ExitStatus explain_end(const Invocation& call, const Job& job, const RunSummary& summary) {
  const Arguments& arguments = call.arguments;
  if (summary.status == RunStatus::completed) return kDone;
  if (summary.status == RunStatus::diverged) {
    if (call.processes.is_leader())
      log_message(Severity::error, explain_divergence(arguments, job, summary.steps));
    return kDiverged;
  }
  log_info("stopped after step {}; continue with --resume:\n  {} --resume", summary.steps,
           same_command(arguments, arguments.out));
  return arguments.stop_after && summary.steps >= *arguments.stop_after ? kDone : kFailed;
}

ExitStatus run_train(const Invocation& call) {
  const Job job = prepare_job(load_config(call, call.arguments.resume ? call.arguments.out : ""));
  const RunSummary summary = train_with_log(call, job, *call.open_device(true));
  print_result(call, to_json(summary));
  return explain_end(call, job, summary);
}

}  // namespace loramuon
