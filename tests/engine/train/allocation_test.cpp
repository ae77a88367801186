#include <atomic>

#include "engine/config/overrides.h"
#include "engine/config/parser.h"
#include "engine/job/initial_weights.h"
#include "engine/train/stepper.h"
#include "tests/support/workspace.h"

namespace {
std::atomic<long> allocations = 0;
}  // namespace

// NOLINTBEGIN: glibc lets a program put its own malloc in front
extern "C" void* __libc_malloc(std::size_t bytes);
extern "C" void* malloc(std::size_t bytes) {
  ++allocations;
  return __libc_malloc(bytes);
}
// NOLINTEND

namespace loramuon {
namespace {

using Steps = Workspace;

TEST_F(Steps, AllocateNothingAfterTheFirst) {
  for (const char* name :
       {"adamw", "muon", "lora_muon", "polora", "spectron", "lora_rite", "lora_rite_simple"}) {
    const Job job = prepare_job(parse_config(read_config_json(
        at("tiny.json"), {fmt::format("optimizer.name={}", name), "optimizer.rebalance_every=2",
                          "optimizer.clip_norm=1"})));
    // A helper thread gets its scratch memory with its first work, which may come in any step.
    const auto cpu = make_cpu_device(1);
    ProcessGroup alone;
    Stepper stepper(job, *cpu, alone);
    load_initial_weights(*cpu, stepper.model(), job, true);
    ASSERT_GT(allocations.exchange(0), 0);
    for (Index step = 1; step <= 4; ++step) {
      if (step == 2) allocations = 0;
      stepper.queue(step);
      stepper.collect();
    }
    EXPECT_EQ(allocations.load(), 0) << name;
  }
}

}  // namespace
}  // namespace loramuon
