#include "engine/exchange/peft.h"

#include <cmath>

#include "data/io/log.h"
#include "data/io/text.h"
#include "engine/exchange/export_folder.h"
#include "engine/exchange/foreign_keys.h"
#include "model/model.h"
#include "model/pretrained.h"

namespace loramuon {
namespace {

constexpr const char* kAdapterConfig = "adapter_config.json";
constexpr const char* kAdapterWeights = "adapter_model.safetensors";

// Every key of PEFT's LoraConfig is in one of these. The targets are read from the weights.
constexpr auto kRefusedKeys = std::to_array({"use_dora",
                                             "lora_bias",
                                             "bias",
                                             "modules_to_save",
                                             "rank_pattern",
                                             "alpha_pattern",
                                             "layers_to_transform",
                                             "layer_replication",
                                             "trainable_token_indices",
                                             "alora_invocation_tokens",
                                             "use_qalora",
                                             "use_bdlora",
                                             "arrow_config",
                                             "kasa_config",
                                             "monteclora_config",
                                             "megatron_config",
                                             "loftq_config",
                                             "corda_config",
                                             "astra_config",
                                             "lora_ga_config"});
constexpr const char* kKnownKeys =
    "peft_type task_type r lora_alpha use_rslora init_lora_weights base_model_name_or_path "
    "revision "
    "target_modules target_parameters exclude_modules layers_pattern fan_in_fan_out lora_dropout "
    "auto_mapping "
    "peft_version inference_mode megatron_core qalora_group_size eva_config velora_config "
    "runtime_config ensure_weight_tying";

// PEFT's lora_B [out, rank] is our A, and its lora_A [rank, in] is our B transposed. Those of
// experts are [out, rank * experts], with the expert as the inner index, and [experts * rank, in].
class PeftNames {
 public:
  // `matrices` are the adapter's targets, by the engine's names.
  PeftNames(Family family, const std::vector<std::string>& matrices, bool is_wrapped = false)
      : family_(family),
        is_wrapped_(is_wrapped),
        has_down_(std::ranges::find(matrices, "experts.down") != matrices.end()) {}

  // `parameter` is the matrix, or either factor of it.
  std::string of(const std::string& parameter, char letter) const {
    std::string module = foreign_name(family_, parameter.substr(0, parameter.rfind('.')));
    if (is_of_experts(parameter)) {
      // Each adapter wraps the module of the experts once more, and that of `down` is outermost.
      module.erase(module.rfind('.'));
      if (has_down_ && matrix_of(parameter) != "experts.down") module += ".base_layer";
    }
    return fmt::format("base_model.model.{}.lora_{}.weight",
                       is_wrapped_ ? wrapped_name(module) : module, letter);
  }

 private:
  Family family_;
  bool is_wrapped_, has_down_;
};

// PEFT saves the head itself beside an adapter on it.
constexpr const char* kSavedHead = "base_model.model.lm_head.base_layer.weight";

// The file's name for each tensor of the text model, by the name that it has with no wrapper.
std::map<std::string, std::string> text_tensors(const SafetensorsFile& file) {
  const auto is_of_text_model = [](const auto& entry) {
    return entry.first.find("language_model.") != std::string::npos;
  };
  const bool is_wrapped = std::ranges::any_of(file.entries(), is_of_text_model);
  std::map<std::string, std::string> names;
  for (const auto& entry : file.entries()) {
    if (!is_wrapped || is_of_text_model(entry) ||
        entry.first.find("lm_head.") != std::string::npos) {
      names[with_all(entry.first, "language_model.", "")] = entry.first;
    } else {
      warn_once("{} also adapts a tower for images or sound, which is left out", file.name());
    }
  }
  return names;
}

// By the engine's names. Throws unless the file has just their factors.
std::vector<std::string> adapted_matrices(const Json& settings, const SafetensorsFile& file,
                                          const Architecture& architecture) {
  std::vector<std::string> matrices;
  for (const Json& target : member(settings, "target_parameters")) {
    const auto matches =
        matrices_named(architecture, target.is_string() ? target.get<std::string>() : "");
    if (matches.empty() || !is_of_experts(matches.back()))
      throw DataError("{}: target_parameters with {} is not supported", file.name(),
                      to_text(target));
    matrices.push_back(matches.back());
  }
  const PeftNames names(architecture.family, matrices);
  auto left = text_tensors(file);
  left.erase(kSavedHead);
  const Model all(architecture, {.rank = 1, .targets = adaptable_matrices(architecture)});
  const auto is_adapted = [&](const Parameter& a) {
    return std::ranges::count(matrices, matrix_of(a.name)) > 0;
  };
  for (const Parameter& a : all.parameters().all()) {
    if (a.partner != nullptr && !is_adapted(a) && !is_of_experts(a.name) &&
        left.contains(names.of(a.name, 'B')))
      matrices.push_back(matrix_of(a.name));
  }
  bool is_whole = !matrices.empty();
  for (const Parameter& a : all.parameters().all()) {
    if (a.partner != nullptr && is_adapted(a))
      is_whole =
          left.erase(names.of(a.name, 'A')) + left.erase(names.of(a.name, 'B')) == 2 && is_whole;
  }
  if (!is_whole || !left.empty()) {
    throw DataError(
        "{} must hold factors for the same block matrices in each of this model's {} layers, and "
        "nothing else",
        file.name(), architecture.layers);
  }
  return matrices;
}

// In a wrapper, plain names would match the other towers' matrices too.
Json target_keys(const Architecture& shape, const std::vector<std::string>& matrices) {
  std::vector<std::string> modules;
  Json keys;
  for (const std::string& matrix : matrices) {
    const std::string name = foreign_name(shape.family, matrix);
    is_of_experts(matrix)
        ? keys["target_parameters"].push_back(name)
        : modules.push_back(name.starts_with("model.") ? name.substr(name.find('.') + 1) : name);
  }
  keys["target_modules"] = modules;
  if (shape.is_wrapped) {
    std::string any;
    for (const std::string& module : modules)
      any += (any.empty() ? "" : "|") + with_all(module, ".", R"(\.)");
    keys["target_modules"] =
        fmt::format(R"((model\.(language_model\.)?(layers\.\d+\.)?)?({}))", any);
  }
  return keys;
}

void refuse_unsupported(const Json& settings, const std::string& name) {
  if (member(settings, "peft_type") != "LORA") {
    throw DataError("{}: peft_type {} is not supported; LORA is", name,
                    to_text(member(settings, "peft_type")));
  }
  for (const char* key : kRefusedKeys) {
    if (is_set(member(settings, key))) {
      throw DataError("{}: {} = {} is not supported", name, key, to_text(settings[key]));
    }
  }
  // The other ways, such as PiSSA and OLoRA, change the base model's weights too.
  const Json& start = member(settings, "init_lora_weights");
  const Json plain = {nullptr, true, false, "gaussian", "orthogonal", "eva", "mica", "nora"};
  if (std::find(plain.begin(), plain.end(), start) == plain.end()) {
    throw DataError(
        "{}: init_lora_weights = {} is not supported, since such an adapter belongs to a changed "
        "base: save it with PEFT's path_initial_model_for_weight_conversion, or merge it",
        name, to_text(start));
  }
  if (is_set(member(settings, "task_type")) && settings["task_type"] != "CAUSAL_LM") {
    throw DataError("{}: task_type {} is not supported; CAUSAL_LM is", name,
                    to_text(settings["task_type"]));
  }
  warn_of_unknown_keys(settings, kKnownKeys, name);
}

}  // namespace

bool is_peft_folder(const Path& folder) {
  return exists(folder / kAdapterConfig) && !exists(folder / "config.json");
}

std::string peft_base_model(const Path& folder) {
  const Json settings = read_json(folder / kAdapterConfig, kLargestConfig);
  const Json& name = member(settings, "base_model_name_or_path");
  const Json& revision = member(settings, "revision");
  if (!name.is_string()) return "";
  return name.get<std::string>() +
         (revision.is_string() && !exists(Path(name)) ? "@" + revision.get<std::string>() : "");
}

Json config_of_peft(const Path& folder) {
  Json json = {{"model", {{"pretrained", peft_base_model(folder)}}},
               {"lora", {{"init_from", absolute(folder)}}}};
  if (exists(folder / "tokenizer.json")) json["data"]["tokenizer"] = absolute(folder);
  return json;
}

void adopt_peft_settings(LoraConfig& lora, const Architecture& architecture) {
  const Path path = Path(lora.init_from) / kAdapterConfig;
  const Json settings = read_json(path, kLargestConfig);
  refuse_unsupported(settings, path.string());
  const auto rank = reading(path.string(), [&] { return settings.at("r").get<Index>(); });
  auto alpha = reading(path.string(), [&] { return settings.at("lora_alpha").get<double>(); });
  if (rank < 1 || alpha <= 0) {
    throw DataError("{}: r and lora_alpha must be above 0", path.string());
  }
  if (member(settings, "use_rslora") == true) alpha *= std::sqrt(static_cast<double>(rank));

  const std::vector<std::string> matrices = adapted_matrices(
      settings, SafetensorsFile(Path(lora.init_from) / kAdapterWeights), architecture);
  std::vector<std::string> targets;
  for (const std::string& matrix : adaptable_matrices(architecture)) {
    const bool present = std::ranges::count(matrices, matrix) > 0;
    if (present) targets.push_back(foreign_name(architecture.family, matrix));
    const bool asked =
        std::any_of(lora.targets.begin(), lora.targets.end(), [&](const std::string& target) {
          const auto matches = matrices_named(architecture, target);
          return std::find(matches.begin(), matches.end(), matrix) != matches.end();
        });
    if (!lora.targets.empty() && asked != present) {
      throw InputError(
          "lora.targets differs from the targets of the adapter in lora.init_from: leave it out");
    }
  }
  if (lora.rank != 0 && lora.rank != rank) {
    throw InputError("lora.rank is {}, but the adapter in lora.init_from has rank {}", lora.rank,
                     rank);
  }
  if (lora.alpha.value_or(alpha) != alpha) {
    throw InputError("lora.alpha differs from the {} of the adapter in lora.init_from", alpha);
  }
  lora.rank = rank;
  lora.alpha = alpha;
  lora.targets = targets;
}

void load_peft_adapter(Device& device, const ParameterStore& parameters, const BaseModel& base,
                       const Path& folder) {
  const SafetensorsFile weights(folder / kAdapterWeights);
  const Architecture& shape = base.architecture();
  const PeftNames names(shape.family, parameters.adapters().targets);
  const auto stored = text_tensors(weights);
  const Parameter head{shape.tied_head ? "embedding.weight" : "head.weight", Role::table,
                       shape.vocabulary, shape.d_model};
  if (stored.contains(kSavedHead) &&
      weights.read(stored.at(kSavedHead), stored_shape(head)) != base.read(head)) {
    throw DataError(
        "{} holds an lm_head that is not the base model's, which is not supported: merge the "
        "adapter",
        weights.name());
  }
  for (const Parameter& a : parameters.all()) {
    if (a.partner == nullptr) continue;
    const Parameter& b = *a.partner;
    const auto read = [&](char letter, const Shape& sides) {
      return weights.read_finite(stored.at(names.of(a.name, letter)), sides);
    };
    device.write(a.value,
                 transposed(read('B', {a.rows, a.cols * a.count}), a.rows * a.cols, a.count));
    device.write(b.value.t(), read('A', {b.count * b.cols, b.rows}));
  }
}

void export_peft(const TrainedModel& model, const Path& folder) {
  model.lone_adapter("merged");
  ExportFolder output(folder);
  const Model whole(model.merged_architecture());
  const Architecture& shape = whole.architecture();
  const PeftNames names(shape.family, model.adapters.targets, shape.is_wrapped);
  const Index rank = model.adapters.rank;
  std::vector<TensorToWrite> tensors;
  std::vector<std::string> matrices;
  for (const Parameter& weight : whole.parameters().all()) {
    if (!model.adapts(weight)) continue;
    if (std::ranges::count(matrices, matrix_of(weight.name)) == 0)
      matrices.push_back(matrix_of(weight.name));
    tensors.push_back({names.of(weight.name, 'A'), {weight.count * rank, weight.cols}, [&] {
                         return model.factor_b_transposed(weight);
                       }});
    tensors.push_back({names.of(weight.name, 'B'), {weight.rows, rank * weight.count}, [&] {
                         return transposed(model.factor_a(weight), weight.count,
                                           weight.rows * rank);
                       }});
  }
  write_safetensors(folder / kAdapterWeights, tensors, {{"format", "pt"}});
  write_tokenizer_files(model, folder);
  write_file(folder / "README.md", model.card);
  const double alpha = model.alpha;
  Json settings = target_keys(shape, matrices);
  settings.update(
      {{"peft_type", "LORA"},
       {"task_type", "CAUSAL_LM"},
       {"base_model_name_or_path",
        model.base_name.substr(
            0, model.base.commit().empty() ? std::string::npos : model.base_name.find('@'))},
       {"revision", model.base_name.find('@') != std::string::npos && !model.base.commit().empty()
                        ? Json(model.base.commit())
                        : Json()},
       {"r", model.adapters.rank},
       {"lora_alpha", alpha == std::floor(alpha) ? Json(static_cast<Index>(alpha)) : Json(alpha)},
       {"lora_dropout", std::stod(fmt::format("{}", model.adapters.dropout))},
       {"bias", "none"},
       {"fan_in_fan_out", stores_matrices_transposed(shape.family)}});
  write_json(folder / kAdapterConfig, settings);
  output.finish();
  // AutoModelForCausalLM may load the text model alone, whose modules have other names.
  if (shape.is_wrapped)
    log_info("load the base with AutoModelForImageTextToText, or PEFT may not find these modules");
}

}  // namespace loramuon
