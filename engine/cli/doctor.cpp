#include "engine/cli/common.h"
#include "kernels/backend.h"
#include "kernels/checks/conformance.h"
#include "kernels/cpu/cpu_device.h"

namespace loramuon {
namespace {

// The ranks' own devices also exchange, if there is a library for that.
Json examine(Device& device, ProcessGroup* processes) {
  auto results = check_conformance(device, true);
  if (processes != nullptr) results.push_back(check_collectives(device, *processes));
  Json failures = Json::array();
  if (!device.caveat().empty()) failures.push_back(device.caveat());
  for (const ConformanceResult& result : results) {
    if (!result.passed()) {
      failures.push_back(
          fmt::format("{} on {}: error {:.2g}", result.operation, result.shape, result.error));
    }
  }
  return {{"name", device.description()},
          {"memory_bytes", device.available_bytes()},
          {"fast_bf16", device.has_fast_bf16()},
          {"checks", results.size()},
          {"failures", failures}};
}

}  // namespace

ExitStatus run_doctor(const Invocation& call) {
  Json devices = Json::array({examine(*make_cpu_device(call.threads()), &call.processes)});
  Json result = {
      {"version", LORAMUON_VERSION},
      {"built_with",
       {{"cuda", built_with_cuda()}, {"nccl", built_with_nccl()}, {"mpi", built_with_mpi()}}}};
  // Ranks are dealt the GPUs in turn, so the first GPU coming round again ends the list.
  for (Index rank = 0; call.arguments.device != "cpu"; ++rank) {
    const CudaAttempt attempt = open_cuda_device(call.processes.local_rank() + rank);
    if (!attempt.device && call.arguments.device == "cuda") {
      throw InputError("--device cuda: {}", attempt.why_not);
    }
    if (!attempt.device) result["cuda_unavailable"] = attempt.why_not;
    if (!attempt.device || (rank > 0 && devices[1]["name"] == attempt.device->description())) break;
    const bool exchanges = rank == 0 && attempt.device->can_connect();
    devices.push_back(examine(*attempt.device, exchanges ? &call.processes : nullptr));
  }
  const bool ok = std::all_of(devices.begin(), devices.end(),
                              [](const Json& device) { return device["failures"].empty(); });
  result.update({{"devices", devices}, {"ok", ok}});
  print_result(call, result);
  return ok ? kDone : kFailed;
}

}  // namespace loramuon
