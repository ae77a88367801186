// Runs a kernel's threads as fibers, and checks each of their memory accesses. The kernels are
// compiled with -fsanitize=thread only for the calls that it inserts, which end in this file.
#include <algorithm>
#include <boost/context/fiber.hpp>
#include <map>
#include <numeric>
#include <random>
#include <utility>
#include <vector>

#include "tests/support/cuda_emulation/internal.h"

// What a kernel may have unasked, and on the smallest of the GPUs with bf16.
constexpr std::size_t kUsualSharedBytes = std::size_t{48} * 1024,
                      kSharedBytes = std::size_t{99} * 1024;
alignas(128) double block_memory[kSharedBytes / sizeof(double)];

namespace emulation {
namespace {

namespace context = boost::context;

constexpr unsigned kWarpSize = 32;
constexpr unsigned kMostThreads = 1024;
constexpr unsigned kMostBlocks = 0x7fffffff;
constexpr std::size_t kMostArgumentBytes = 4096;
constexpr std::size_t kStackBytes = std::size_t{32} * 1024 + 256;  // odd, to spread over the cache

enum class State : std::uint8_t { ready, at_barrier, at_shuffle, finished };

struct Thread {
  context::fiber own, scheduler;
  State state = State::ready;
  unsigned index = 0;
  int site = 0;  // the barrier's line, or the shuffle's distance
  std::uint64_t offered = 0, received = 0;
  std::vector<char> stack = std::vector<char>(kStackBytes);
};

struct BorrowedStack {
  std::vector<char>* stack;
  context::stack_context allocate() const {
    context::stack_context borrowed;
    borrowed.size = stack->size();
    borrowed.sp = stack->data() + stack->size();
    return borrowed;
  }
  void deallocate(context::stack_context& /*borrowed*/) const {}
};

std::vector<Thread> threads;
Thread* running = nullptr;
const Kernel* running_kernel = nullptr;
cudaLaunchConfig_t running_config;
unsigned running_block = 0;
unsigned grids_run = 0;
std::map<const void*, std::size_t> allowed_shared_bytes;

// Ascending, descending and shuffled, in turn from one grid to the next.
std::vector<unsigned> in_this_grids_order(unsigned count) {
  std::vector<unsigned> order(count);
  std::iota(order.begin(), order.end(), 0);
  const unsigned turn = (grids_run + setting("LORAMUON_EMULATED_ORDER", 0)) % 3;
  if (turn == 1) std::reverse(order.begin(), order.end());
  if (turn == 2) std::shuffle(order.begin(), order.end(), std::minstd_rand(grids_run));
  return order;
}

void wait_as(State state, int site) {
  Thread& self = *running;
  self.state = state;
  self.site = site;
  self.scheduler = std::move(self.scheduler).resume();
}

// A warp goes as far as it can before the next one starts: the largest skew a GPU could show.
void run_warp(Thread* warp, unsigned size, const std::vector<unsigned>& lanes) {
  while (true) {
    for (const unsigned lane : lanes) {
      if (lane >= size || warp[lane].state != State::ready) continue;
      running = &warp[lane];
      warp[lane].own = std::move(warp[lane].own).resume();
      running = nullptr;
    }
    const auto shuffling = std::count_if(
        warp, warp + size, [](const Thread& thread) { return thread.state == State::at_shuffle; });
    if (shuffling == 0) return;
    for (unsigned lane = 0; lane < size; ++lane) {
      if (shuffling != kWarpSize || warp[lane].site != warp[0].site) {
        fault("divergent shuffle: not all lanes of the warp reached it");
      }
      const auto distance = static_cast<unsigned>(warp[lane].site);
      warp[lane].received = warp[distance == kEveryLaneAlike ? 0 : lane ^ distance].offered;
      warp[lane].state = State::ready;
    }
  }
}

void run_block(unsigned size, const std::vector<unsigned>& warps,
               const std::vector<unsigned>& lanes) {
  std::memset(static_cast<void*>(block_memory), 0xff, running_config.dynamicSmemBytes);
  for (unsigned i = 0; i < size; ++i) {
    Thread& thread = threads[i];
    thread.index = i;
    thread.state = State::ready;
    thread.own = context::fiber(std::allocator_arg, BorrowedStack{&thread.stack},
                                [&thread](context::fiber&& scheduler) {
                                  thread.scheduler = std::move(scheduler);
                                  running_kernel->call(running_kernel->arguments.get());
                                  thread.state = State::finished;
                                  thread.site = 0;
                                  return std::move(thread.scheduler);
                                });
  }
  while (threads[0].state != State::finished) {
    for (unsigned i = 0; i < size; ++i) threads[i].state = State::ready;
    for (const unsigned warp : warps) {
      run_warp(&threads[std::size_t{warp} * kWarpSize],
               std::min(kWarpSize, size - warp * kWarpSize), lanes);
    }
    for (unsigned i = 0; i < size; ++i) {
      if (threads[i].site != threads[0].site) {
        fault("divergent barrier: not all threads of the block reached it");
      }
    }
  }
}

void run_grid(const cudaLaunchConfig_t& config, const Kernel& kernel) {
  running_config = config;
  running_kernel = &kernel;
  const unsigned size = config.blockDim.x;
  if (threads.size() < size) threads.resize(size);
  const auto warps = in_this_grids_order((size + kWarpSize - 1) / kWarpSize);
  const auto lanes = in_this_grids_order(kWarpSize);
  for (const unsigned block : in_this_grids_order(config.gridDim.x)) {
    running_block = block;
    run_block(size, warps, lanes);
  }
  ++grids_run;
  end_launch();
}

bool within(const void* address, std::size_t bytes, const void* start, std::size_t size) {
  const std::uintptr_t offset =
      reinterpret_cast<std::uintptr_t>(address) - reinterpret_cast<std::uintptr_t>(start);
  return offset < size && offset + bytes <= size;
}

}  // namespace

void check_access(const void* address, std::size_t bytes, std::size_t alignment, bool writes) {
  if (running == nullptr || within(address, bytes, running->stack.data(), kStackBytes) ||
      within(address, bytes, running_kernel->arguments.get(), running_kernel->argument_bytes)) {
    return;
  }
  Thread* const self = std::exchange(running, nullptr);  // the look-up may share instrumented code
  if (!within(address, bytes, static_cast<void*>(block_memory), running_config.dynamicSmemBytes)) {
    if (!is_device_memory(address, bytes))
      fault("a kernel went out of bounds, or touched host memory");
    note_access(address, bytes, writes);
  }
  require_aligned(address, alignment);
  running = self;
}

void require_vector_aligned(const void* address) {
  if (!within(address, 1, running->stack.data(), kStackBytes)) require_aligned(address, 16);
}

cudaError_t allow_shared_bytes(const void* function, int bytes) {
  if (static_cast<std::size_t>(bytes) > kSharedBytes) return cudaErrorInvalidValue;
  allowed_shared_bytes[function] = bytes;
  return cudaSuccess;
}

Place place() { return {running->index, running_block, running_config.gridDim}; }

void barrier(int line) { wait_as(State::at_barrier, line); }

std::uint64_t shuffle(unsigned mask, std::uint64_t bits, int distance) {
  if (mask != ~0U || distance < 0 || distance > kEveryLaneAlike) {
    fault("only full-warp shuffles are emulated");
  }
  running->offered = bits;
  wait_as(State::at_shuffle, distance);
  return running->received;
}

void require_aligned(const void* address, std::size_t alignment) {
  if (reinterpret_cast<std::uintptr_t>(address) % alignment != 0) fault("misaligned address");
}

cudaError_t launch(const cudaLaunchConfig_t& config, const Kernel& kernel) {
  const dim3& grid = config.gridDim;
  const dim3& block = config.blockDim;
  if (grid.y * grid.z * block.y * block.z != 1) fault("only one-dimensional launches are emulated");
  if (grid.x == 0 || grid.x > kMostBlocks || block.x == 0 || block.x > kMostThreads) {
    return cudaErrorInvalidConfiguration;
  }
  if (has_fault("old_driver")) return cudaErrorUnsupportedPtxVersion;
  if (config.dynamicSmemBytes >
          std::max(kUsualSharedBytes, allowed_shared_bytes[kernel.function]) ||
      kernel.argument_bytes > kMostArgumentBytes) {
    return cudaErrorInvalidValue;
  }
  enqueue(config.stream, [config, kernel] { run_grid(config, kernel); });
  return cudaSuccess;
}

}  // namespace emulation

// NOLINTBEGIN: the compiler chooses these names
#define ACCESS_HOOKS(bytes, alignment)                         \
  void __tsan_read##bytes(void* address) {                     \
    emulation::check_access(address, bytes, alignment, false); \
  }                                                            \
  void __tsan_write##bytes(void* address) {                    \
    emulation::check_access(address, bytes, alignment, true);  \
  }                                                            \
  void __tsan_unaligned_read##bytes(void* address) {           \
    emulation::check_access(address, bytes, 1, false);         \
  }                                                            \
  void __tsan_unaligned_write##bytes(void* address) {          \
    emulation::check_access(address, bytes, 1, true);          \
  }

extern "C" {
ACCESS_HOOKS(1, 1)
ACCESS_HOOKS(2, 2)
ACCESS_HOOKS(4, 4)
ACCESS_HOOKS(8, 8)
ACCESS_HOOKS(16, 1)
void __tsan_read_range(void* address, std::size_t bytes) {
  emulation::check_access(address, bytes, 1, false);
}
void __tsan_write_range(void* address, std::size_t bytes) {
  emulation::check_access(address, bytes, 1, true);
}
void* __tsan_memcpy(void* to, const void* from, std::size_t bytes) {
  return std::memcpy(to, from, bytes);
}
void* __tsan_memmove(void* to, const void* from, std::size_t bytes) {
  return std::memmove(to, from, bytes);
}
void* __tsan_memset(void* to, int value, std::size_t bytes) {
  return std::memset(to, value, bytes);
}
void __tsan_init() {}
void __tsan_func_entry(void*) {}
void __tsan_func_exit() {}
void __tsan_vptr_read(void*) {}
void __tsan_vptr_update(void*, void*) {}
// shared_ptr's counts, in the launchers.
int __tsan_atomic32_fetch_add(volatile int* value, int amount, int) {
  return __atomic_fetch_add(value, amount, __ATOMIC_SEQ_CST);
}
int __tsan_atomic32_load(const volatile int* value, int) { return *value; }
long __tsan_atomic64_load(const volatile long* value, int) { return *value; }
char __tsan_atomic8_load(const volatile char* value, int) { return *value; }
}
// NOLINTEND
