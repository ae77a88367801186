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
  const SafetensorsFile weights = open_weights(saved.weights);
  const auto frozen_base = spec.adapters.over_run
                               ? std::optional(open_weights(spec.config.pins.frozen_base))
                               : std::nullopt;
  const TrainedModel model{*spec.base,
                           spec.config.model.pretrained,
                           spec.architecture,
                           spec.adapters,
                           spec.config.lora.alpha.value_or(spec.adapters.rank),
                           weights,
                           frozen_base ? &*frozen_base : nullptr,
                           spec.tokenizer_spec};
  (arguments.format == "peft" ? export_peft : export_merged)(model, arguments.out);
  print_result(call, with_step({{"format", arguments.format}, {"folder", arguments.out}}, saved));
  return kDone;
}

}  // namespace loramuon
