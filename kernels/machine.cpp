#include "kernels/machine.h"

#include <sys/auxv.h>
#include <sys/mman.h>
#include <fstream>
#include <sstream>

namespace loramuon {
namespace {

namespace fs = std::filesystem;

bool lists(const std::string& commas, const std::string& name) {
  return ("," + commas + ",").find("," + name + ",") != std::string::npos;
}

// The group of this process under a v1 controller, or with no name in the v2 hierarchy.
std::optional<fs::path> group_of(const fs::path& root, const std::string& controller) {
  std::ifstream groups(root / "proc/self/cgroup");
  for (std::string id, names, path; std::getline(groups, id, ':') &&
                                    std::getline(groups, names, ':') &&
                                    std::getline(groups, path);) {
    if (lists(names, controller)) return path;
  }
  return std::nullopt;
}

// Calls take(folder) for that group and for each ancestor that a mount shows.
template <class Take>
void for_each_group(const fs::path& root, const std::string& controller, const Take& take) {
  const auto group = group_of(root, controller);
  std::ifstream mounts(root / "proc/self/mountinfo");
  for (std::string line; group && std::getline(mounts, line);) {
    std::string skipped, shown, point, type, options;
    std::istringstream(line) >> skipped >> skipped >> skipped >> shown >> point;
    std::istringstream(line.substr(line.find(" - ") + 1)) >> skipped >> type >> skipped >> options;
    if (controller.empty() ? type != "cgroup2" : type != "cgroup" || !lists(options, controller))
      continue;
    fs::path folder = root / fs::path(point).relative_path();
    take(folder);
    for (const fs::path& part : group->lexically_relative(shown)) {
      if (part == "..") break;
      take(folder /= part);
    }
  }
}

// The number that comes `place`-th in a file; 0 for "max", and for a file that is missing.
Index number_in(const fs::path& path, int place = 1) {
  std::ifstream file(path);
  Index number = 0;
  while (place-- > 0) file >> number;
  return file ? number : 0;
}

// The number that follows `name` in a file of such pairs.
std::optional<Index> number_named(const fs::path& path, const std::string& name) {
  std::ifstream file(path);
  Index number = 0;
  for (std::string word; file >> word;) {
    if (word == name && file >> number) return number;
  }
  return std::nullopt;
}

void tighten(std::optional<Index>& limit, Index amount, Index unit = 1) {
  if (amount <= 0 || unit <= 0) return;
  const Index units = (amount - 1) / unit + 1;
  limit = std::min(limit.value_or(units), units);
}

}  // namespace

Quotas read_quotas(const fs::path& root) {
  Quotas quotas;
  for_each_group(root, "", [&](const fs::path& group) {
    tighten(quotas.memory_bytes, number_in(group / "memory.max"));
    tighten(quotas.cores, number_in(group / "cpu.max"), number_in(group / "cpu.max", 2));
  });
  for_each_group(root, "memory", [&](const fs::path& group) {
    tighten(quotas.memory_bytes, number_in(group / "memory.limit_in_bytes"));
  });
  for_each_group(root, "cpu", [&](const fs::path& group) {
    tighten(quotas.cores, number_in(group / "cpu.cfs_quota_us"),
            number_in(group / "cpu.cfs_period_us"));
  });
  return quotas;
}

std::optional<Index> unused_memory(const fs::path& root) {
  std::optional<Index> unused;
  tighten(unused, number_named(root / "proc/meminfo", "MemAvailable:").value_or(0) * 1024);
  // A group's use counts cached files, which give way when memory is wanted.
  const auto within = [&](const char* limit_file, const char* use_file, const std::string& prefix) {
    return [=, &unused](const fs::path& group) {
      const Index limit = number_in(group / limit_file);
      Index used = number_in(group / use_file);
      for (const char* cached : {"active_file", "inactive_file"})
        used -= number_named(group / "memory.stat", prefix + cached).value_or(0);
      if (limit > 0) tighten(unused, std::max<Index>(limit - std::max<Index>(used, 0), 1));
    };
  };
  for_each_group(root, "", within("memory.max", "memory.current", ""));
  for_each_group(root, "memory",
                 within("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"));
  return unused;
}

Index resident_bytes(bool at_peak) {
  return number_named("/proc/self/status", at_peak ? "VmHWM:" : "VmRSS:").value_or(0) * 1024;
}

fs::path program_path() { return fs::read_symlink("/proc/self/exe"); }

void prefer_large_pages(void* block, Index bytes) { madvise(block, bytes, MADV_HUGEPAGE); }

bool has_arm_dot_product() {
#ifdef __aarch64__
  return (getauxval(AT_HWCAP) & HWCAP_ASIMDDP) != 0;
#else
  return false;
#endif
}

}  // namespace loramuon
