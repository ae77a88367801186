#include "data/io/log.h"

#include <spdlog/sinks/stdout_color_sinks.h>
#include <spdlog/spdlog.h>
#include <unistd.h>

#include <atomic>
#include <mutex>
#include <set>

#include "data/io/text.h"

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

std::atomic<bool> status_is_shown = false;

}  // namespace

void log_message(Severity severity, const std::string& message) {
  erase_status();
  const std::string shown = printable(message);  // it may quote a stranger's file
  if (severity == Severity::info) return logger().info(shown);
  return severity == Severity::warning ? logger().warn(shown) : logger().error(shown);
}

bool is_news(const std::string& topic) {
  static std::mutex mutex;
  static std::set<std::string> said;
  const std::lock_guard lock(mutex);
  return said.insert(topic).second;
}

void log_only_errors() { logger().set_level(spdlog::level::err); }

std::string format_duration(double seconds) {
  const auto whole = static_cast<std::int64_t>(std::min(seconds, 1e15));
  if (whole < 60) return fmt::format("{}s", whole);
  return whole < 3600 ? fmt::format("{}m{:02}s", whole / 60, whole % 60)
                      : fmt::format("{}h{:02}m", whole / 3600, whole / 60 % 60);
}

void show_status(const std::string& line) {
  std::fputs(("\r\033[K" + line).c_str(), stderr);
  status_is_shown = true;
}

void erase_status() {
  if (status_is_shown.exchange(false)) std::fputs("\r\033[K", stderr);
}

bool logs_to_terminal() {
  return isatty(STDERR_FILENO) != 0 && logger().should_log(spdlog::level::info);
}

}  // namespace loramuon
