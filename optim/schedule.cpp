#include <cmath>
#include <numbers>

#include "optim/settings.h"

namespace loramuon {

double Schedule::at(Index step) const {
  if (step <= warmup_steps) return static_cast<double>(step) / static_cast<double>(warmup_steps);
  if (kind == ScheduleKind::constant) return 1;
  const double done =
      static_cast<double>(step - 1 - warmup_steps) / static_cast<double>(steps - warmup_steps);
  return kind == ScheduleKind::linear ? 1 - done : (1 + std::cos(std::numbers::pi * done)) / 2;
}

}  // namespace loramuon
