#pragma once

#include "data/io/log.h"

namespace loramuon {

// A bar on a terminal; otherwise a plain line now and then.
class Progress {
 public:
  // `unit` is such as "step".
  Progress(const char* unit, std::int64_t first, std::int64_t last)
      : unit_(unit), first_(first), last_(last) {}
  Progress(const Progress&) = delete;
  Progress& operator=(const Progress&) = delete;
  ~Progress();

  void update(std::int64_t done, const std::string& detail = "");

 private:
  const char* unit_;
  std::int64_t first_, last_;
  Stopwatch clock_;
  double shown_at_ = -1e9;
};

}  // namespace loramuon
