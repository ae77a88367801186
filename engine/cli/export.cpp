#include "data/chat/chat_template.h"
#include "engine/cli/common.h"
#include "engine/exchange/merged.h"
#include "engine/exchange/peft.h"
#include "engine/infer/saved_model.h"
#include "engine/run/run_folder.h"
#include "engine/run/weights.h"

namespace loramuon {

namespace {

// Other tools know one usual template, and nothing of data.system.
TokenizerSpec exported_tokenizer(const ModelSpec& spec) {
  TokenizerSpec tokenizer = spec.tokenizer_spec;
  if (const auto plain = tokenizer.chat_templates.extract("plain"))
    tokenizer.chat_templates.emplace("default", plain.mapped());
  for (auto& [name, source] : tokenizer.chat_templates)
    source = with_system_prompt(source, spec.config.data.system);
  return tokenizer;
}

FloatType float_type(const std::string& name) {
  if (name == "f16") return FloatType::f16;
  return name == "bf16" ? FloatType::bf16 : FloatType::f32;
}

}  // namespace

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
                           exported_tokenizer(spec)};
  if (arguments.format == "peft") {
    if (float_type(arguments.dtype) != FloatType::f32)
      throw InputError("a PEFT adapter is written as f32: leave --dtype out");
    export_peft(model, arguments.out);
  } else {
    export_merged(model, arguments.out, float_type(arguments.dtype));
  }
  print_result(call, with_step({{"format", arguments.format}, {"folder", arguments.out}}, saved));
  return kDone;
}

}  // namespace loramuon
