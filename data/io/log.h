// Messages and progress, all on standard error.
#pragma once

#include <fmt/format.h>

#include <chrono>
#include <cstdint>
#include <string>

namespace loramuon {

enum class Severity : std::uint8_t { info, warning, error };

void log_message(Severity severity, const std::string& message);
// True the first time that it is asked about a topic.
bool is_news(const std::string& topic);
// For all ranks but the first.
void log_only_errors();

template <class... Args>
void log_info(fmt::format_string<Args...> format, Args&&... args) {
  log_message(Severity::info, fmt::format(format, std::forward<Args>(args)...));
}
template <class... Args>
void log_warning(fmt::format_string<Args...> format, Args&&... args) {
  log_message(Severity::warning, fmt::format(format, std::forward<Args>(args)...));
}

// For what each record, or each cell of a sweep, would say again.
template <class... Args>
void warn_once(fmt::format_string<Args...> format, Args&&... args) {
  const std::string message = fmt::format(format, std::forward<Args>(args)...);
  if (is_news(message)) log_message(Severity::warning, message);
}

class Stopwatch {
 public:
  double seconds() const { return std::chrono::duration<double>(Clock::now() - start_).count(); }

 private:
  using Clock = std::chrono::steady_clock;
  Clock::time_point start_ = Clock::now();
};

// Such as "45s", "3m07s" or "2h05m".
std::string format_duration(double seconds);

// Shows `line` in place of the last such line, until a message follows. Only for a terminal.
void show_status(const std::string& line);
void erase_status();
bool logs_to_terminal();

}  // namespace loramuon
