#include <cmath>

#include <numeric>
#include "data/io/log.h"
#include "engine/cli/common.h"
#include "engine/job/initial_weights.h"
#include "engine/train/stepper.h"
#include "kernels/cpu/cpu_device.h"
#include "kernels/cpu/threads.h"
#include "kernels/machine.h"

namespace loramuon {
namespace {

constexpr Index kWarmupSteps = 1;
constexpr Index kProfiledSteps = 2;

struct SquareMatrices {
  SquareMatrices(Arenas& arenas, Index size) : all(arenas.lasting.take(3, size, size)) {}
  Tensor all;
};

// On a GPU, from the first product that is long enough to time.
double gemm_ceiling(Device& device, Index threads) {
  if (device.is_host()) return cpu_gemm_ceiling(threads);
  constexpr double kLongEnough = 0.005;
  constexpr Index kLargest = 8192;
  for (Index size = 128;; size *= 2) {
    const Placed<SquareMatrices> matrices(device, size);
    double seconds = INFINITY;
    for (int trial = 0; trial < 4; ++trial) {
      const Stopwatch clock;
      device.matmul(matrices->all.matrix(0), matrices->all.matrix(1), matrices->all.matrix(2));
      device.synchronize();
      seconds = std::min(seconds, clock.seconds());
    }
    if (seconds > kLongEnough || size == kLargest) return 2e-9 * std::pow(size, 3) / seconds;
  }
}

// The same steps again, one operation at a time.
Json profile_steps(Stepper& stepper, Device& device, const std::function<double()>& take_step) {
  stepper.set_eager(true);
  device.set_profiling(true);
  const Index launches = device.counters().launches;
  double seconds = 0;
  for (Index i = 0; i < kProfiledSteps; ++i) seconds += take_step();
  Json operations = Json::object();
  for (const OperationTime& time : device.profile()) {
    if (time.calls > 0) {
      operations[time.name] = {{"ms", 1e3 * time.seconds / kProfiledSteps},
                               {"calls", time.calls / kProfiledSteps}};
    }
  }
  device.set_profiling(false);
  return {{"operations", operations},
          {"optimizer_fraction", stepper.optimizer_seconds() / seconds},
          {"launches_per_step", (device.counters().launches - launches) / kProfiledSteps}};
}

}  // namespace

ExitStatus run_bench(const Invocation& call) {
  const Stopwatch since_start;
  const Job job = prepare_job(load_config(call));
  const auto device = call.open_device(true);
  Stepper stepper(job, *device, call.processes);
  load_initial_weights(*device, stepper.model(), job, true);
  const double startup = since_start.seconds();
  stepper.prepare_for(kWarmupSteps + call.arguments.bench_steps + kProfiledSteps);

  Index taken = 0;
  Index waits = 0;
  Index tokens = 0;
  double flops = 0;
  const auto take_step = [&] {
    const Stopwatch clock;
    const Index before = device->counters().synchronizations;
    stepper.queue(taken++ % stepper.budget().steps + 1);
    waits = device->counters().synchronizations - before;
    const StepResult& step = stepper.collect().front();
    tokens += step.tokens;
    flops += step.flops * static_cast<double>(call.processes.size());
    return clock.seconds();
  };
  for (Index i = 0; i < kWarmupSteps; ++i) take_step();
  flops = 0;
  tokens = 0;
  std::vector<double> times(call.arguments.bench_steps);
  const cpu::RegionTotals regions_before = cpu::region_totals();
  std::generate(times.begin(), times.end(), take_step);
  const cpu::RegionTotals regions = cpu::region_totals();
  std::sort(times.begin(), times.end());
  const double median = times[times.size() / 2];
  const double total = std::accumulate(times.begin(), times.end(), 0.0);
  // Batches of examples differ in size, so only their total has a rate.
  const double seconds =
      job.data_shape.has_examples ? total : median * static_cast<double>(times.size());
  Json result = {
      {"device", device->description()},
      {"startup_seconds", startup},
      {"ms_per_step", 1e3 * median},
      {"mean_ms_per_step", 1e3 * total / static_cast<double>(times.size())},
      {"tokens_per_second", static_cast<double>(tokens) / seconds},
      {"gflops", 1e-9 * flops / seconds},
      {"peak_memory_bytes", device->is_host()
                                ? resident_bytes(true)
                                : Stepper::footprint(job, *device, call.processes.size()).bytes},
      {"host_synchronizations_per_step", waits},
      {"all_reduce_bytes_per_step", stepper.bytes_summed_per_step()},
      {"gemm_ceiling_gflops", gemm_ceiling(*device, call.threads())}};
  if (device->is_host()) {
    result["parallel_regions_per_step"] =
        (regions.count - regions_before.count) / std::ssize(times);
    result["serial_fraction"] = 1 - (regions.seconds - regions_before.seconds) / total;
    if (cpu_has_fast_int8())
      result["int8_ceiling_gflops"] = cpu_gemm_ceiling(call.threads(), Precision::int8);
    if (device->has_fast_bf16())
      result["bf16_ceiling_gflops"] = cpu_gemm_ceiling(call.threads(), Precision::bf16);
  }
  if (!call.arguments.no_profile) result.update(profile_steps(stepper, *device, take_step));
  print_result(call, result);
  return kDone;
}

}  // namespace loramuon
