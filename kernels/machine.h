// All that is Linux's own: /proc, control groups, large pages and the CPU's features.
#pragma once

#include <filesystem>
#include <optional>

#include "kernels/tensor.h"

namespace loramuon {

// The tightest limits of this process's control groups and of their ancestors, in cgroup v1 or v2.
struct Quotas {
  std::optional<Index> memory_bytes, cores;
};
// `root` stands for "/".
Quotas read_quotas(const std::filesystem::path& root = "/");

// The memory that could be had now without swapping, on the machine and within those limits.
std::optional<Index> unused_memory(const std::filesystem::path& root = "/");

Index resident_bytes(bool at_peak = false);
std::filesystem::path program_path();

void prefer_large_pages(void* block, Index bytes);
bool has_arm_dot_product();

}  // namespace loramuon
