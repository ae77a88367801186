#include "data/chat/chat_template.h"
#include "data/io/log.h"
#include "engine/cli/common.h"
#include "engine/exchange/gguf_export.h"
#include "engine/exchange/merged.h"
#include "engine/exchange/ollama.h"
#include "engine/exchange/peft.h"
#include "engine/infer/saved_model.h"
#include "engine/report/model_card.h"
#include "engine/run/run_folder.h"
#include "engine/run/weights.h"
#include "numbers/encoding.h"

namespace loramuon {

namespace {

// Other tools know one usual template, and nothing of data.system or data.template_variables.
TokenizerSpec exported_tokenizer(const ModelSpec& spec) {
  TokenizerSpec tokenizer = spec.tokenizer_spec;
  if (const auto plain = tokenizer.chat_templates.extract("plain"))
    tokenizer.chat_templates.emplace("default", plain.mapped());
  for (auto& [name, source] : tokenizer.chat_templates)
    source = with_variables(with_system_prompt(source, spec.config.data.system),
                            spec.config.data.template_variables);
  return tokenizer;
}

// The type that training rounded the base's matrices to, if that took 8 bits or fewer.
std::optional<DType> rounding_of_base(const ModelSpec& spec) {
  const DType type = spec.config.model.frozen_precision.value_or(DType::f32);
  return spec.adapters.rank > 0 && is_quantized(type) ? std::optional(type) : std::nullopt;
}

std::string commands_to_serve_adapter(const ModelSpec& spec, const std::string& adapter) {
  const std::string base = shell_word(spec.config.model.pretrained);
  const std::optional<DType> rounding = rounding_of_base(spec);
  if (is_gguf_file(spec.config.model.pretrained) && !rounding)
    return fmt::format("  llama-server --jinja -m {} --lora {}", base, adapter);
  return fmt::format(
      "  loramuon export {} --format gguf{} --out base.gguf\n  llama-server --jinja -m base.gguf "
      "--lora {}",
      base, rounding ? fmt::format(" --dtype {}", name_of(*rounding)) : "", adapter);
}

void warn_of_other_answers(const ModelSpec& spec, const Arguments& arguments) {
  const Config& config = spec.config;
  if (arguments.format == "gguf-lora") {
    if (!config.data.system.empty() || !config.data.chat_template.empty() ||
        config.data.template_variables.truth() ||
        spec.tokenizer_spec.chat_templates.contains("plain"))
      log_warning(
          "a GGUF adapter runs under its base file's template, without this run's own template, "
          "system prompt or variables: --format gguf carries them");
  } else if (const std::optional<DType> rounding = rounding_of_base(spec)) {
    log_warning(
        "this adapter was trained over a base rounded to {}, and over the full base it may answer "
        "differently. To keep its answers, serve it over the rounded base:\n"
        "  loramuon export {} --format gguf-lora --out adapter.gguf\n{}",
        rounding == DType::q4_0 ? "int4" : "int8", shell_word(arguments.input),
        commands_to_serve_adapter(spec, "adapter.gguf"));
  }
}

void write_export(const ModelSpec& spec, const TrainedModel& model, const Arguments& arguments) {
  const std::map<std::string, DType> types = {{"", DType::f32},      {"f32", DType::f32},
                                              {"f16", DType::f16},   {"bf16", DType::bf16},
                                              {"q8_0", DType::q8_0}, {"q4_0", DType::q4_0}};
  const DType dtype = types.at(arguments.dtype);
  const std::string out = shell_word(arguments.out);
  if (arguments.format == "gguf") {
    export_gguf(model, arguments.out, dtype);
    return log_info("to run it:\n  llama-server --jinja -m {}", out);
  }
  if (arguments.format == "ollama") {
    export_ollama(model, arguments.out, arguments.dtype.empty() ? DType::f16 : dtype,
                  spec.config.data.system, spec.config.pins.date);
    return log_info("to run it:\n  ollama create mine -f {}\n  ollama run mine",
                    shell_word(Path(arguments.out) / "Modelfile"));
  }
  if (arguments.format == "gguf-lora") {
    export_gguf_adapter(model, arguments.out, dtype);
    return log_info("to run it, over a GGUF file of its base:\n{}",
                    commands_to_serve_adapter(spec, out));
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
  warn_of_other_answers(spec, arguments);
  write_export(spec,
               {*spec.base, spec.config.model.pretrained, spec.architecture, spec.adapters,
                spec.config.lora.alpha.value_or(spec.adapters.rank), weights ? &*weights : nullptr,
                frozen_base ? &*frozen_base : nullptr, exported_tokenizer(spec), spec.context(),
                model_card(saved, arguments.format == "peft")},
               arguments);
  print_result(
      call, with_step({{"format", arguments.format},
                       {arguments.format.starts_with("gguf") ? "file" : "folder", arguments.out}},
                      saved));
  return kDone;
}

}  // namespace loramuon
