#include "kernels/cpu/cpu_device.h"

#include <hwy/targets.h>
#include <sched.h>
#include <sys/mman.h>
#include <unistd.h>

#include <chrono>
#include <cstdlib>

#include "kernels/cpu/kernels.h"
#include "kernels/error.h"
#include "kernels/machine.h"

#if defined(__x86_64__)
#include <cpuid.h>
#endif

namespace loramuon {
namespace {

std::string instruction_set_cap() {
  const char* setting = std::getenv("LORAMUON_CPU_ISA");
  return setting != nullptr ? setting : "";
}

// Highway's targets that may be used. The first call applies LORAMUON_CPU_ISA. Highway 1.0 forgets
// that cap whenever it is asked for the supported targets, so it is asked only once, beforehand.
std::int64_t allowed_targets() {
  static const std::int64_t allowed = [] {
    const std::int64_t supported = hwy::SupportedTargets() & HWY_TARGETS;
    const std::string cap = instruction_set_cap();
    if (cap.empty()) return supported;
    if (cap != "avx2" && cap != "portable") {
      throw InputError("LORAMUON_CPU_ISA is '{}': use avx2 or portable", cap);
    }
    // Better targets have lower bits.
    const std::int64_t disabled = cap == "avx2" ? HWY_AVX2 - 1 : HWY_STATIC_TARGET - 1;
    hwy::DisableTargets(disabled);
    cpu::onednn_limit_to_avx2();
    return supported & ~disabled;
  }();
  return allowed;
}

const Quotas& quotas() {
  static const Quotas read = read_quotas();
  return read;
}

class HostCollectives final : public Collectives {
 public:
  explicit HostCollectives(ProcessGroup& processes)
      : Collectives(processes), processes_(processes) {}

  bool overlaps() const override { return false; }
  void begin_sum(std::span<const Tensor> bucket) override {
    for (const Tensor& tensor : bucket) processes_.sum(std::span(tensor.data(), tensor.size()));
  }
  void finish_sums() override {}
  void broadcast(const Tensor& tensor, Index root) override {
    processes_.broadcast(std::span(tensor.data<std::byte>(), tensor.bytes()), root);
  }

 private:
  ProcessGroup& processes_;
};

class CpuDevice final : public Device {
 public:
  explicit CpuDevice(Index threads) : threads_(threads) {
    for (Index worker = 0; threads > 1 && worker < threads; ++worker) {
      workers_.push_back(std::make_unique<CpuDevice>(1));
    }
  }

  std::string description() const override {
    return fmt::format("cpu ({}, {} thread{})", cpu_instruction_set(), threads_,
                       threads_ == 1 ? "" : "s");
  }
  bool is_host() const override { return true; }
  bool has_fast_bf16() const override { return cpu::onednn_has_fast_bf16(); }
  Index available_bytes() const override {
    const Index physical = sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE);
    return std::min(physical, quotas().memory_bytes.value_or(physical));
  }

  Index free_bytes() const override {
    return std::min(available_bytes(), unused_memory().value_or(available_bytes()));
  }

  Memory allocate(Index bytes) override {
    const auto length = static_cast<std::size_t>(std::max<Index>(bytes, 1));
    void* block = mmap(nullptr, length, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (block == MAP_FAILED) throw SystemError("out of memory: cannot allocate {} bytes", bytes);
    prefer_large_pages(block, bytes);
    return {static_cast<std::byte*>(block), [length](std::byte* start) { munmap(start, length); }};
  }
  Memory allocate_staging(Index bytes) override { return allocate(bytes); }
  void upload_bytes(const Tensor& target, const void* source) override {
    std::memcpy(target.data(), source, target.bytes());
  }
  void download_bytes(void* target, const Tensor& source) override {
    std::memcpy(target, source.data(), source.bytes());
  }
  void zero_bytes(const Tensor& target) override { std::memset(target.data(), 0, target.bytes()); }
  void synchronize() override {}

  Index workers() const override { return threads_; }
  void on_workers(Index count, Callback<Device&, Index> work) override {
    if (count == 1) return work(*this, 0);
    cpu::on_threads(threads_, [&](Index thread) {
      for (Index worker = thread; worker < count; worker += threads_)
        work(*workers_[worker], worker);
    });
  }

  std::unique_ptr<Collectives> connect(ProcessGroup& processes) override {
    return std::make_unique<HostCollectives>(processes);
  }

  void set_profiling(bool enabled) override {
    Device::set_profiling(enabled);
    for (const auto& worker : workers_) worker->set_profiling(enabled);
  }
  // Workers run side by side, so each counts for its share of the wall time.
  std::vector<OperationTime> profile() const override {
    std::vector<OperationTime> total = Device::profile();
    for (const auto& worker : workers_) {
      const std::vector<OperationTime> times = worker->profile();
      for (std::size_t i = 0; i < times.size(); ++i) {
        if (times[i].calls == 0) continue;
        total[i] = {times[i].name, total[i].calls + times[i].calls,
                    total[i].seconds + times[i].seconds / static_cast<double>(threads_)};
      }
    }
    return total;
  }

 protected:
  void execute(const Operation& operation) override {
    std::visit([this](const auto& op) { cpu::run(op, threads_); }, operation);
  }

 private:
  Index threads_;
  std::vector<std::unique_ptr<Device>> workers_;
};

}  // namespace

bool cpu::has_byte_dots([[maybe_unused]] Index lanes) {
#if defined(__x86_64__)
  const auto has = [](unsigned subleaf, std::size_t word, unsigned bit) {
    std::array<unsigned, 4> words{};
    return __get_cpuid_count(7, subleaf, words.data(), &words[1], &words[2], &words[3]) != 0 &&
           (words.at(word) >> bit & 1U) != 0;
  };
  static const bool avx512_vnni = has(0, 2, 11);
  static const bool avx_vnni = has(1, 0, 4) && instruction_set_cap().empty();
  return lanes == 16 ? avx512_vnni : avx_vnni;
#else
  return has_arm_dot_product();
#endif
}

std::unique_ptr<Device> make_cpu_device(Index threads) {
  allowed_targets();
  return std::make_unique<CpuDevice>(threads);
}

Index usable_cores() {
  cpu_set_t allowed;
  const Index cores = sched_getaffinity(0, sizeof allowed, &allowed) == 0
                          ? CPU_COUNT(&allowed)
                          : sysconf(_SC_NPROCESSORS_ONLN);
  return std::min(cores, quotas().cores.value_or(cores));
}

std::string cpu_instruction_set() {
  const std::int64_t targets = allowed_targets();
  const std::int64_t best = targets & -targets;
  if (best == HWY_SCALAR || best == HWY_EMU128) return "portable";
  // Newer releases of Highway have several targets for it, all with lower bits.
  return best <= HWY_AVX3 ? "AVX-512" : hwy::TargetName(best);
}

bool cpu_has_fast_int8() {
#if defined(__x86_64__)
  return cpu_instruction_set() != "portable";
#else
  return cpu_instruction_set() != "portable" && has_arm_dot_product();
#endif
}

bool cpu_has_fast_bf16_tiles() {
#if defined(__x86_64__)
  static const bool has =
      __builtin_cpu_is("amd") && cpu_instruction_set() == "AVX-512" && cpu::onednn_has_fast_bf16();
  return has;
#else
  return false;
#endif
}

double cpu_gemm_ceiling(Index threads, Precision precision) {
  constexpr Index kSize = 1024;
  std::vector<float> a(kSize * kSize, 0.5F);
  std::vector<float> b(kSize * kSize, 0.25F);
  std::vector<float> out(kSize * kSize);
  Matmul product{cpu::view(out.data(), kSize, kSize),
                 cpu::view(a.data(), kSize, kSize),
                 cpu::view(b.data(), kSize, kSize),
                 1,
                 0,
                 precision};
  const Memory packed = CpuDevice(1).allocate(cpu::packed_int8_bytes(kSize, kSize));
  if (precision == Precision::int8) {
    const Tensor floats =
        std::exchange(product.b, cpu::view(reinterpret_cast<float*>(packed.get()), kSize, kSize));
    cpu::pack_int8(product.b, floats, 0, 0);
    product.b_is_packed = true;
  }
  const auto by_onednn = [&](Index thread) {
    const auto [row, rows] = share_of(kSize, thread, threads);
    if (rows > 0)
      cpu::onednn_matmul(
          {product.out.slice_rows(row, rows), product.a.slice_rows(row, rows), product.b});
  };
  double best = 0;
  for (int trial = 0; trial < 10; ++trial) {
    const auto start = std::chrono::steady_clock::now();
    precision == Precision::fp32 ? cpu::on_threads(threads, by_onednn) : cpu::run(product, threads);
    const std::chrono::duration<double> seconds = std::chrono::steady_clock::now() - start;
    best = std::max(best, 2e-9 * kSize * kSize * kSize / seconds.count());
  }
  return best;
}

}  // namespace loramuon
