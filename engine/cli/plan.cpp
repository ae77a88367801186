#include "engine/cli/plan.h"

#include "data/io/log.h"
#include "engine/cli/common.h"
#include "engine/train/stepper.h"
#include "kernels/machine.h"

namespace loramuon {

Json describe_plan(const Job& job, const Device& device, Index ranks) {
  const Budget budget = budget_of(job);
  const Stepper::Footprint footprint = Stepper::footprint(job, device, ranks);
  if (footprint.bytes > device.available_bytes()) {
    log_warning("this job does not fit in the memory of {}", device.description());
  }
  // On a CPU the program itself, its tokenizer and its data share that memory.
  const Index beside = device.is_host() ? resident_bytes() : 0;
  return {{"steps", budget.steps},
          {"trainable_parameters", budget.trainable_parameters},
          {"flops_per_step", budget.flops_per_step},
          {"optimizer_flops_per_step", budget.optimizer_flops},
          {"optimizer_state_elements", footprint.optimizer_state_elements},
          {"memory_bytes", footprint.bytes},
          {"peak_memory_bytes", footprint.bytes + beside},
          {"vocabulary", job.architecture.vocabulary}};
}

ExitStatus run_plan(const Invocation& call) {
  const Job job = prepare_job(load_config(call));
  Json plan = describe_plan(job, *call.open_device(), call.processes.size());
  plan["optimizers"] = compare_method_costs(job);
  print_result(call, plan);
  return kDone;
}

}  // namespace loramuon
