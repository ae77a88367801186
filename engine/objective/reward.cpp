#include "engine/objective/reward.h"

#include <cmath>

#include "data/chat/python_text.h"
#include "data/io/coprocess.h"
#include "data/io/log.h"
#include "data/io/pattern.h"
#include "engine/score/metrics.h"

namespace loramuon {
namespace {

// Within fp32's range, so that no variance overflows.
double number_in(const std::string& line) {
  const std::string text(strip(line));
  char* end = nullptr;
  const double number = std::strtod(text.c_str(), &end);
  if (text.empty() || end != text.data() + text.size() ||
      !std::isfinite(static_cast<float>(number)))
    throw DataError("printed {}, which is no finite number", to_text(text.substr(0, 80)));
  return number;
}

class CommandReward {
 public:
  CommandReward(std::string command, double timeout)
      : command_(std::move(command)), timeout_(timeout) {}

  double operator()(const std::string& answer, const Feedback& record) {
    try {
      if (!process_) {
        log_info("starting the reward command: {}", command_);
        process_ = std::make_shared<Coprocess>(command_);
      }
      return number_in(process_->ask(fmt::format(R"({{"prompt": {}, "answer": {}, "record": {}}})",
                                                 record.prompt, to_text(answer), record.record),
                                     timeout_));
    } catch (const DataError& error) {
      process_.reset();
      throw RewardError(
          "the reward command {}. For each line that it reads, it must print one number on a line, "
          "and flush its output, within objective.reward_timeout. The answer was {}",
          error.what(), to_text(answer.substr(0, 200)));
    }
  }

 private:
  std::string command_;
  double timeout_;
  std::shared_ptr<Coprocess> process_;
};

}  // namespace

Reward make_reward(const Config& config) {
  const ObjectiveConfig& objective = config.objective;
  if (const std::optional<Task> task = objective.reward_task()) {
    return [task = *task](const std::string& answer, const Feedback& record) {
      return is_right(task, {answer, record.reference}) ? 1 : 0;
    };
  }
  if (const std::string expression = objective.reward_after("regex:"); !expression.empty()) {
    return [pattern = Pattern(expression)](const std::string& answer, const Feedback& /*record*/) {
      return pattern.is_found_in(answer) ? 1 : 0;
    };
  }
  if (!config.pins.runs_commands) {
    throw InputError(
        "objective.reward is a command, which only `train` and `finetune` run, and not under "
        "--tune. A run's summary.json has its held-out reward, and `eval --data` takes a file with "
        "answers");
  }
  return CommandReward(objective.reward_after("command:"), objective.reward_timeout);
}

}  // namespace loramuon
