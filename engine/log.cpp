#include "engine/log.h"

#include <spdlog/sinks/stdout_color_sinks.h>
#include <spdlog/spdlog.h>
#include <unistd.h>

#include <atomic>

namespace loramuon {
namespace {

spdlog::logger& logger() {
  static const auto instance = [] {
    auto created = spdlog::stderr_color_mt("loramuon");
    created->set_pattern("%^%l%$: %v");
    return created;
  }();
  return *instance;
}

std::atomic<bool> bar_is_shown = false;

void erase_bar() {
  if (bar_is_shown.exchange(false)) std::fputs("\r\033[K", stderr);
}

}  // namespace

void log_message(Severity severity, const std::string& message) {
  erase_bar();
  if (severity == Severity::info) return logger().info(message);
  return severity == Severity::warning ? logger().warn(message) : logger().error(message);
}

void log_only_errors() { logger().set_level(spdlog::level::err); }

std::string format_duration(double seconds) {
  const auto whole = static_cast<std::int64_t>(std::min(seconds, 1e15));
  if (whole < 60) return fmt::format("{}s", whole);
  return whole < 3600 ? fmt::format("{}m{:02}s", whole / 60, whole % 60)
                      : fmt::format("{}h{:02}m", whole / 3600, whole / 60 % 60);
}

Progress::~Progress() { erase_bar(); }

void Progress::update(std::int64_t step, double loss, double tokens_per_second) {
  const bool on_terminal = isatty(STDERR_FILENO) != 0 && logger().should_log(spdlog::level::info);
  const double now = clock_.seconds();
  if (now - shown_at_ < (on_terminal ? 0.1 : 5) && step < last_step_) return;
  shown_at_ = now;
  const double left =
      now / static_cast<double>(step - first_step_) * static_cast<double>(last_step_ - step);
  const std::string line = fmt::format("step {}/{}  loss {:.4f}  {:.0f} tokens/s  {} left", step,
                                       last_step_, loss, tokens_per_second, format_duration(left));
  if (!on_terminal) return log_message(Severity::info, line);
  constexpr std::int64_t kWidth = 16;
  const std::int64_t filled = kWidth * step / last_step_;
  std::fputs(fmt::format("\r\033[K[{}{}] {}", std::string(filled, '#'),
                         std::string(kWidth - filled, '.'), line)
                 .c_str(),
             stderr);
  bar_is_shown = true;
}

}  // namespace loramuon
