// Messages and progress, all on standard error.
#pragma once

#include <fmt/core.h>

#include <chrono>
#include <cstdint>
#include <string>

namespace loramuon {

enum class Severity : std::uint8_t { info, warning, error };

void log_message(Severity severity, const std::string& message);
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

class Stopwatch {
 public:
  double seconds() const { return std::chrono::duration<double>(Clock::now() - start_).count(); }

 private:
  using Clock = std::chrono::steady_clock;
  Clock::time_point start_ = Clock::now();
};

// Such as "45s", "3m07s" or "2h05m".
std::string format_duration(double seconds);

// A bar on a terminal; otherwise a plain line now and then.
class Progress {
 public:
  Progress(std::int64_t first_step, std::int64_t last_step)
      : first_step_(first_step), last_step_(last_step) {}
  Progress(const Progress&) = delete;
  Progress& operator=(const Progress&) = delete;
  ~Progress();

  void update(std::int64_t step, double loss, double tokens_per_second);

 private:
  std::int64_t first_step_, last_step_;
  Stopwatch clock_;
  double shown_at_ = -1e9;
};

}  // namespace loramuon
