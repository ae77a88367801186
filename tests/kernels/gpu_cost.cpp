// Counts one bf16 step of `finetune`'s optimizer at rank 16, on the emulation with its kernels
// skipped. scripts/gpu-cost.sh runs it: gpu_cost EMPTY_FOLDER CONFIG_JSON SEQUENCES LENGTH
#include <cstdlib>

#include "engine/config/parser.h"
#include "engine/train/stepper.h"
#include "kernels/backend.h"
#include "tests/support/hollow_model.h"

namespace loramuon {
namespace {

Json count_step(const Path& folder, Index sequences, Index length) {
  write_file(folder / "text.txt", std::string(sequences * length + 1, 'a'));
  const Job job = prepare_job(parse_config(
      {{"data",
        {{"train", folder / "text.txt"}, {"tokenizer", "byte"}, {"validation_fraction", 0}}},
       {"model", {{"pretrained", folder}}},
       {"lora", {{"rank", 16}}},
       {"optimizer", {{"nesterov", true}, {"curvature", true}}},
       {"train",
        {{"steps", 1},
         {"batch_size", sequences},
         {"sequence_length", length},
         {"precision", "bf16"}}}}));
  constexpr Index kMegabytes = 81920;
  setenv("LORAMUON_EMULATED_MEGABYTES", std::to_string(kMegabytes).c_str(), 1);
  const CudaAttempt gpu = open_cuda_device(0);
  if (!gpu.device || !gpu.device->caveat().empty())
    throw SystemError("{}", gpu.device ? gpu.device->caveat() : gpu.why_not);
  setenv("LORAMUON_EMULATED_SKIP", "1", 1);
  ProcessGroup alone;
  Stepper stepper(job, *gpu.device, alone);
  stepper.set_eager(true);
  const DeviceCounters before = gpu.device->counters();
  stepper.queue(1);
  const DeviceCounters after = gpu.device->counters();
  return {{"sequences", sequences},
          {"length", length},
          {"launches", after.launches - before.launches},
          {"bytes_moved", after.bytes_moved - before.bytes_moved},
          {"cublas_flops", after.flops - before.flops},
          {"model_flops", stepper.collect().front().flops},
          {"memory_bytes", (kMegabytes << 20) - gpu.device->available_bytes()}};
}

}  // namespace

}  // namespace loramuon

int main(int count, char** arguments) try {
  if (count != 5) return 2;
  loramuon::write_hollow_model(arguments[1], arguments[2]);
  fmt::print("{}\n", loramuon::to_text(loramuon::count_step(arguments[1], std::stoll(arguments[3]),
                                                            std::stoll(arguments[4]))));
  return 0;
} catch (const std::exception& error) {
  std::fprintf(stderr, "%s\n", error.what());
  return 1;
}
