#include "engine/cli/report.h"

#include "data/io/log.h"
#include "engine/cli/common.h"
#include "engine/infer/comparison.h"
#include "engine/job/splits.h"
#include "engine/report/report.h"
#include "engine/run/manifest.h"
#include "engine/run/weights.h"
#include "kernels/cpu/cpu_device.h"

namespace loramuon {

void store_answers(const RunPaths& run, const std::function<Device&()>& device) {
  const Json summary = exists(run.manifest()) ? read_json_if_present(run.summary()) : Json();
  if (!summary.contains("skipped_examples") || member(read_manifest(run), "base_model").is_null() ||
      member(summary, "val_loss").is_null() ||
      member(read_json_if_present(run.answers()), "step") == member(summary, "steps")) {
    return;
  }
  try {
    const SavedModel saved = open_saved_model(run.folder, {}, false);
    log_info("answering held-out prompts for the report");
    write_json(
        run.answers(),
        {{"format_version", kResultFormat},
         {"step", saved.step},
         {"examples", compare_answers(device(), saved, load_splits(saved.spec).validation)}});
  } catch (const std::runtime_error& error) {  // the data or the base model may have moved
    log_warning("the report has no answers: {}", error.what());
  }
}

ExitStatus run_report(const Invocation& call) {
  if (!call.processes.is_leader()) return kDone;
  std::unique_ptr<Device> device;
  store_answers({call.arguments.input}, [&]() -> Device& {
    device = call.processes.size() == 1 ? call.open_device() : make_cpu_device(call.threads());
    return *device;
  });
  print_result(call, {{"report", write_report(call.arguments.input).string()}});
  return kDone;
}

}  // namespace loramuon
