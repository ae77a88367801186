#pragma once

#include "data/io/log.h"

namespace loramuon {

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
