#include "data/chat/chat_template.h"
#include "data/io/log.h"
#include "engine/cli/common.h"
#include "engine/exchange/gguf_export.h"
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

void write_export(const TrainedModel& model, const Arguments& arguments) {
  const std::map<std::string, DType> types = {{"", DType::f32},      {"f32", DType::f32},
                                              {"f16", DType::f16},   {"bf16", DType::bf16},
                                              {"q8_0", DType::q8_0}, {"q4_0", DType::q4_0}};
  const DType dtype = types.at(arguments.dtype);
  const std::string out = shell_word(arguments.out);
  if (arguments.format == "gguf") {
    export_gguf(model, arguments.out, dtype);
    return log_info("to run it:\n  llama-server --jinja -m {}", out);
  }
  if (arguments.format == "gguf-lora") {
    export_gguf_adapter(model, arguments.out, dtype);
    if (is_gguf_file(model.base_name))
      return log_info("to run it:\n  llama-server --jinja -m {} --lora {}",
                      shell_word(model.base_name), out);
    return log_info(
        "to run it, over a GGUF file of its base, which brings the template and the end tokens:\n"
        "  loramuon export {} --format gguf --out base.gguf\n  llama-server --jinja -m base.gguf "
        "--lora {}",
        shell_word(model.base_name), out);
  }
  if (is_quantized(dtype) || (arguments.format == "peft" && dtype != DType::f32))
    throw InputError("--format {} has no --dtype {}", arguments.format, arguments.dtype);
  arguments.format == "peft" ? export_peft(model, arguments.out)
                             : export_merged(model, arguments.out, dtype);
}

}  // namespace

ExitStatus run_export(const Invocation& call) {
  const Arguments& arguments = call.arguments;
  const SavedModel saved = open_saved_model(arguments.input, arguments.overrides, arguments.best);
  const ModelSpec& spec = saved.spec;
  if (!spec.base) {
    throw InputError(
        "{} has no pretrained base, and Hugging Face has no class for the paper's model: its "
        "weights are in model.safetensors",
        arguments.input);
  }
  if (saved.weights.empty() && spec.adapters.rank > 0) {
    throw InputError(
        "{} is not a run folder: make one from this adapter with lora.init_from and --stop-after 0",
        arguments.input);
  }
  if (!call.processes.is_leader()) return kDone;
  const auto weights =
      saved.weights.empty() ? std::nullopt : std::optional(open_weights(saved.weights));
  const auto frozen_base = spec.adapters.over_run
                               ? std::optional(open_weights(spec.config.pins.frozen_base))
                               : std::nullopt;
  write_export({*spec.base, spec.config.model.pretrained, spec.architecture, spec.adapters,
                spec.config.lora.alpha.value_or(spec.adapters.rank), weights ? &*weights : nullptr,
                frozen_base ? &*frozen_base : nullptr, exported_tokenizer(spec), spec.context()},
               arguments);
  print_result(
      call, with_step({{"format", arguments.format},
                       {arguments.format.starts_with("gguf") ? "file" : "folder", arguments.out}},
                      saved));
  return kDone;
}

}  // namespace loramuon
