#include "data/io/progress.h"

namespace loramuon {

Progress::~Progress() { erase_status(); }

void Progress::update(std::int64_t done, const std::string& detail) {
  const bool on_terminal = logs_to_terminal();
  const double now = clock_.seconds();
  if (now - shown_at_ < (on_terminal ? 0.1 : 5) && done < last_) return;
  shown_at_ = now;
  const double left = now / static_cast<double>(done - first_) * static_cast<double>(last_ - done);
  const std::string line =
      fmt::format("{} {}/{}{}  {} left", unit_, done, last_, detail, format_duration(left));
  if (!on_terminal) return log_message(Severity::info, line);
  constexpr std::int64_t kWidth = 16;
  const std::int64_t filled = kWidth * done / last_;
  show_status(
      fmt::format("[{}{}] {}", std::string(filled, '#'), std::string(kWidth - filled, '.'), line));
}

}  // namespace loramuon
