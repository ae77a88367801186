#include "engine/train/progress.h"

namespace loramuon {

Progress::~Progress() { erase_status(); }

void Progress::update(std::int64_t step, double loss, double tokens_per_second) {
  const bool on_terminal = logs_to_terminal();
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
  show_status(
      fmt::format("[{}{}] {}", std::string(filled, '#'), std::string(kWidth - filled, '.'), line));
}

}  // namespace loramuon
