#include "engine/cli/train.h"

#include <numeric>

#include "data/io/progress.h"
#include "engine/run/signals.h"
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

// What people watch, as in "loss 0.5310  62% ranked rightly  log p -81.2 chosen, -120.4 rejected".
std::string describe(const Metrics& metrics) {
  const auto has = [&](const char* key) { return metrics.figures.contains(key); };
  const auto figure = [&](const char* key) { return metrics.figures.at(key); };
  if (has("reward")) {
    std::string line = fmt::format("reward {:.4g}  {:.0f} tokens an answer", figure("reward"),
                                   figure("answer_tokens"));
    if (!has("groups_without_signal")) return line;
    return fmt::format("{}  {:.0f}% of groups without signal", line,
                       100 * figure("groups_without_signal"));
  }
  std::string line = fmt::format("loss {:.4f}", metrics.loss);
  if (has("score")) line += fmt::format("  score {:.3f}", figure("score"));
  if (has("preference_accuracy"))
    line += fmt::format("  {:.0f}% ranked rightly", 100 * figure("preference_accuracy"));
  if (has("chosen_log_prob") && has("rejected_log_prob"))
    line += fmt::format("  log p {:.1f} chosen, {:.1f} rejected", figure("chosen_log_prob"),
                        figure("rejected_log_prob"));
  return line;
}

// Tells the user how a run goes.
class LogObserver final : public TrainObserver {
 public:
  LogObserver(const Job& job, const Device& device, Index ranks)
      : config_(job.config), device_(device), ranks_(ranks) {}

  void on_reference(Index done, Index records) override {
    if (done == 0) {
      log_info("measuring the reference: how likely the answers are before training");
      progress_.emplace("record", 0, records);
    }
    if (progress_) progress_->update(done);
  }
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
  void on_step(Index step, const Metrics& metrics, double tokens_per_second) override {
    if (config_.objective.name == ObjectiveName::grpo) watch_for_signal(metrics);
    const bool has_room = metrics.figures.empty();
    if (progress_)
      progress_->update(step,
                        "  " + describe(metrics) +
                            (has_room ? fmt::format("  {:.0f} tokens/s", tokens_per_second) : ""));
  }
  void on_validation(Index step, const Metrics& metrics) override {
    // Before training, the policy is its reference, and ranks nothing.
    const bool is_reference = step == 0 && config_.objective.has_reference();
    log_info("{}: validation {}", step == 0 ? "before training" : fmt::format("step {}", step),
             describe(is_reference ? Metrics{metrics.loss} : metrics));
    if (step == 0)
      progress_.emplace("step", first_step_, last_step_);  // so that its time is no step's
  }

 private:
  void watch_for_signal(const Metrics& metrics) {
    constexpr std::size_t kSteps = 8;
    constexpr double kNearlyAll = 0.9;
    without_signal_.push_back(metrics.figures.at("groups_without_signal"));
    if (without_signal_.size() > kSteps) without_signal_.pop_front();
    if (std::accumulate(without_signal_.begin(), without_signal_.end(), 0.0) < kNearlyAll * kSteps)
      return;
    warn_once(
        "nearly every prompt's answers all get one reward, which teaches nothing. If that reward "
        "is "
        "low, fine-tune on some right answers first, give partial credit with a command, or raise "
        "objective.max_tokens. If it is high, the model has learned these prompts");
  }

  const Config& config_;
  const Device& device_;
  Index ranks_, first_step_ = 0, last_step_ = 0;
  std::optional<Progress> progress_;
  std::deque<double> without_signal_;  // the share of groups, in the latest steps
};

}  // namespace

void warn_of_low_rate(const Config& config) {
  constexpr double kFarBelow = 25;
  OptimizerSettings usual = config.optimizer;
  usual.lr.reset();
  const double usual_rate = with_defaults(usual, config.has_adapters(), true).lr.value_or(0);
  const double rate = config.optimizer.lr.value_or(0);
  // The other objectives take far lower rates.
  if (config.objective.name != ObjectiveName::sft) return;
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
  Job job = prepare_job(load_config(call, call.arguments.resume ? call.arguments.out : ""));
  job.config.pins.runs_commands = true;
  const RunSummary summary = train_with_log(call, job, *call.open_device(true));
  print_result(call, to_json(summary));
  return explain_end(call, job, summary);
}

}  // namespace loramuon
