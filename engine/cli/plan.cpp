#include "data/io/log.h"
#include "engine/cli/common.h"
#include "engine/train/stepper.h"

namespace loramuon {

ExitStatus run_plan(const Invocation& call) {
  const Job job = prepare_job(load_config(call));
  const auto device = call.open_device();
  const Budget budget = budget_of(job);
  const Stepper::Footprint footprint = Stepper::footprint(job, *device, call.processes.size());
  if (footprint.bytes > device->available_bytes()) {
    log_warning("this job does not fit in the memory of {}", device->description());
  }
  print_result(call, {{"steps", budget.steps},
                      {"trainable_parameters", budget.trainable_parameters},
                      {"flops_per_step", budget.flops_per_step},
                      {"optimizer_flops_per_step", budget.optimizer_flops},
                      {"optimizer_state_elements", footprint.optimizer_state_elements},
                      {"memory_bytes", footprint.bytes},
                      {"vocabulary", job.architecture.vocabulary},
                      {"optimizers", compare_method_costs(job)}});
  return kDone;
}

}  // namespace loramuon
