#include "engine/report/report.h"

#include "engine/cli/common.h"
#include "engine/score/before_and_after.h"
#include "kernels/cpu/cpu_device.h"

namespace loramuon {

ExitStatus run_report(const Invocation& call) {
  if (!call.processes.is_leader()) return kDone;
  std::unique_ptr<Device> device;
  answer_held_out({call.arguments.input}, [&]() -> Device& {
    device = call.processes.size() == 1 ? call.open_device() : make_cpu_device(call.threads());
    return *device;
  });
  print_result(call, {{"report", write_report(call.arguments.input).string()}});
  return kDone;
}

}  // namespace loramuon
