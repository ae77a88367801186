#pragma once

#include <fmt/format.h>

#include <stdexcept>
#include <utility>
#include "numbers/dtype.h"

namespace loramuon {

// A file that cannot be used as it is. The message names the cause and the cure. Exit status 2.
struct DataError : std::runtime_error {
  template <class... Args>
  explicit DataError(fmt::format_string<Args...> format, Args&&... args)
      : runtime_error(fmt::format(format, std::forward<Args>(args)...)) {}
};

}  // namespace loramuon
