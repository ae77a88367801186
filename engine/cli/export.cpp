#include "engine/cli/common.h"
#include "engine/exchange/merged.h"
#include "engine/exchange/peft.h"
#include "engine/infer/saved_model.h"
#include "engine/run/run_folder.h"
#include "engine/run/weights.h"

namespace loramuon {

ExitStatus run_export(const Invocation& call) {
  const Arguments& arguments = call.arguments;
  if (!exists(RunPaths{arguments.input}.manifest())) {
    throw InputError("{} is not a run folder", arguments.input);
  }
  const SavedModel saved = open_saved_model(arguments.input, arguments.overrides, arguments.best);
  if (!saved.spec.base) {
    throw InputError(
        "{} has no pretrained base, and Hugging Face has no class for the paper's model: its "
        "weights are in model.safetensors",
        arguments.input);
  }
  if (!call.processes.is_leader()) return kDone;
  const ModelSpec& spec = saved.spec;
  (arguments.format == "peft" ? export_peft : export_merged)(
      {*spec.base, spec.config.model.pretrained, spec.adapters,
       spec.config.lora.alpha.value_or(spec.adapters.rank), open_weights(saved.weights),
       spec.tokenizer_spec.file},
      arguments.out);
  print_result(call, {{"format", arguments.format}, {"folder", arguments.out}});
  return kDone;
}

}  // namespace loramuon
