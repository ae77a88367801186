#pragma once

#include <fmt/format.h>

#include <stdexcept>
#include <utility>

namespace loramuon {

// A fault in the command line, a config or a data file: the user can cure it. Exit status 2.
class InputError : public std::runtime_error {
 public:
  template <class... Args>
  explicit InputError(fmt::format_string<Args...> format, Args&&... args)
      : std::runtime_error(fmt::format(format, std::forward<Args>(args)...)) {}
};

// A fault of the machine: a full disk, a failed driver call. Exit status 1.
class SystemError : public std::runtime_error {
 public:
  template <class... Args>
  explicit SystemError(fmt::format_string<Args...> format, Args&&... args)
      : std::runtime_error(fmt::format(format, std::forward<Args>(args)...)) {}
};

}  // namespace loramuon
