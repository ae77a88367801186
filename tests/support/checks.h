#pragma once

#include <gtest/gtest.h>

#include "kernels/cpu/cpu_device.h"
#include "kernels/device.h"
#include "kernels/random.h"

namespace loramuon {

// For this process, and for the programs that it starts: see Placed.
inline const bool kScratchIsPoisoned = setenv("LORAMUON_POISON_SCRATCH", "1", 0) == 0;

// Success if `text` holds `part`; the failure shows the whole text.
inline testing::AssertionResult contains(const std::string& text, const std::string& part) {
  if (text.find(part) != std::string::npos) return testing::AssertionSuccess();
  return testing::AssertionFailure() << '"' << part << "\" is not in: " << text;
}

// The message that `action` throws as an Error.
template <class Error, class Action>
std::string message_of(const Action& action) {
  try {
    action();
  } catch (const Error& error) {
    return error.what();
  }
  return "(nothing was thrown)";
}

// Infinite if the sizes differ or a value is NaN.
template <class A, class B>
double largest_difference(const A& a, const B& b) {
  double largest = a.size() == b.size() && !a.empty() ? 0 : INFINITY;
  for (std::size_t i = 0; i < std::min(a.size(), b.size()); ++i) {
    const double difference = std::abs(static_cast<double>(a[i]) - static_cast<double>(b[i]));
    largest = std::isnan(difference) ? INFINITY : std::max(largest, difference);
  }
  return largest;
}

}  // namespace loramuon
