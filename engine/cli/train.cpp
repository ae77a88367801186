#include "data/io/log.h"
#include "engine/cli/common.h"
#include "engine/train/signals.h"
#include "engine/train/trainer.h"

namespace loramuon {

ExitStatus run_train(const Invocation& call) {
  const Arguments& arguments = call.arguments;
  const Job job = prepare_job(load_config(call));
  const auto device = call.open_device();
  catch_stop_signals();
  const Json summary =
      train(job, {arguments.out, arguments.resume, arguments.stop_after, arguments.no_graph},
            *device, call.processes);
  print_result(call, summary);
  const Index steps = summary["steps"];
  if (summary["status"] == "diverged") {
    if (call.processes.is_leader()) {
      log_message(Severity::error,
                  fmt::format("training diverged at step {}: the loss or the weights are not "
                              "finite. Any earlier checkpoint is kept; lower optimizer.lr",
                              steps));
    }
    return kDiverged;
  }
  if (summary["status"] == "completed") return kDone;
  log_info("stopped after step {}; continue with --resume", steps);
  return arguments.stop_after && steps >= *arguments.stop_after ? kDone : kFailed;
}

}  // namespace loramuon
