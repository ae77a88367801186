// Holds each operation of a device against the CPU backend. The tests and `doctor` both run it.
#pragma once

#include <string>
#include <vector>

#include "kernels/device.h"

namespace loramuon {

struct ConformanceResult {
  std::string operation;  // its kName
  std::string shape;
  double error = 0, tolerance = 0;  // relative to each tensor's largest value
  bool passed() const { return error <= tolerance; }
};

// The quick form reaches every kernel and library call, on small shapes.
std::vector<ConformanceResult> check_conformance(Device& device, bool quick);

// A sum and a broadcast between the ranks, in a recording. All ranks must call.
ConformanceResult check_collectives(Device& device, ProcessGroup& processes);

}  // namespace loramuon
