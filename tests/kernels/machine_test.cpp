#include "kernels/machine.h"
#include "kernels/cpu/kernels.h"
#include "tests/support/workspace.h"

namespace loramuon {
namespace {

using Machines = Workspace;

TEST_F(Machines, TheTightestQuotaOfAnyAncestorHoldsInCgroupV2) {
  put("proc/self/cgroup", "0::/slurm/job/step\n");
  put("proc/self/mountinfo", "35 24 0:30 / /sys/fs/cgroup rw shared:9 - cgroup2 cgroup2 rw\n");
  EXPECT_FALSE(read_quotas(at("")).memory_bytes);
  put("sys/fs/cgroup/slurm/memory.max", "9000\n");
  put("sys/fs/cgroup/slurm/job/memory.max", "5000\n");
  put("sys/fs/cgroup/slurm/job/step/memory.max", "max\n");
  put("sys/fs/cgroup/slurm/cpu.max", "250000 100000\n");
  put("sys/fs/cgroup/slurm/job/cpu.max", "max 100000\n");
  EXPECT_EQ(read_quotas(at("")).memory_bytes, 5000);
  EXPECT_EQ(read_quotas(at("")).cores, 3);
}

TEST_F(Machines, UnusedMemoryLeavesOutWhatOthersHoldButNotCachedFiles) {
  put("proc/meminfo", "MemTotal: 100 kB\nMemFree: 2 kB\nMemAvailable: 9 kB\n");
  EXPECT_EQ(unused_memory(at("")), 9 * 1024);
  put("proc/self/cgroup", "0::/job\n");
  put("proc/self/mountinfo", "35 24 0:30 / /sys/fs/cgroup rw - cgroup2 cgroup2 rw\n");
  put("sys/fs/cgroup/job/memory.max", "5000\n");
  put("sys/fs/cgroup/job/memory.current", "4000\n");
  put("sys/fs/cgroup/job/memory.stat", "anon 3000\ninactive_file 700\nactive_file 300\n");
  EXPECT_EQ(unused_memory(at("")), 2000);
}

TEST(Threads, AnExceptionOnAnyThreadReachesTheCaller) {
  const auto fail_on_second = [](Index thread) {
    if (thread == 1) throw std::runtime_error("no memory");
  };
  EXPECT_EQ(message_of<std::runtime_error>([&] { cpu::on_threads(2, fail_on_second); }),
            "no memory");
}

TEST_F(Machines, CgroupV1IsReadThroughAContainersMounts) {
  put("proc/self/cgroup",
      "5:cpuset:/other\n4:memory:/docker/a/inner\n3:cpu,cpuacct:/docker/a\n0::/\n");
  put("proc/self/mountinfo",
      "1 0 0:1 /docker/a /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory\n"
      "2 0 0:2 /docker/a /sys/fs/cgroup/cpu,cpuacct ro - cgroup cgroup rw,cpu,cpuacct\n");
  put("sys/fs/cgroup/memory/memory.limit_in_bytes", "9223372036854771712\n");
  put("sys/fs/cgroup/memory/inner/memory.limit_in_bytes", "7000\n");
  put("sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us", "-1\n");
  put("sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us", "100000\n");
  EXPECT_EQ(read_quotas(at("")).memory_bytes, 7000);
  EXPECT_FALSE(read_quotas(at("")).cores);
  put("sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us", "50000\n");
  EXPECT_EQ(read_quotas(at("")).cores, 1);
}

}  // namespace
}  // namespace loramuon
