#include "engine/exchange/peft.h"

#include <cmath>

#include "engine/exchange/export_folder.h"
#include "engine/exchange/foreign_keys.h"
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
                                             "target_parameters",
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
    "target_modules exclude_modules layers_pattern fan_in_fan_out lora_dropout auto_mapping "
    "peft_version inference_mode megatron_core qalora_group_size eva_config velora_config "
    "runtime_config ensure_weight_tying";

// PEFT's lora_B [out, rank] is our A, and its lora_A [rank, in] is our B transposed.
std::string peft_name(Family family, const std::string& factor) {
  const std::string module = foreign_name(family, factor.substr(0, factor.rfind('.')));
  return fmt::format("base_model.model.{}.{}.weight", module,
                     factor.ends_with("_a") ? "lora_B" : "lora_A");
}

// PEFT saves the head itself beside an adapter on it.
constexpr const char* kSavedHead = "base_model.model.lm_head.base_layer.weight";

std::string first_factor(const std::string& matrix) {
  return fmt::format("{}{}.factor_a", matrix == "head" ? "" : "blocks.0.", matrix);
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

  const SafetensorsFile weights(Path(lora.init_from) / kAdapterWeights);
  std::vector<std::string> targets;
  Index tensors = weights.entries().contains(kSavedHead) ? 1 : 0;
  for (const std::string& matrix : adaptable_matrices(architecture)) {
    const bool present =
        weights.entries().contains(peft_name(architecture.family, first_factor(matrix)));
    if (present) targets.push_back(foreign_name(architecture.family, matrix));
    if (present) tensors += matrix == "head" ? 2 : 2 * architecture.layers;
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
  if (targets.empty() || std::ssize(weights.entries()) != tensors) {
    throw DataError(
        "{} must hold factors for the same block matrices in each of this model's {} layers, and "
        "nothing else",
        weights.name(), architecture.layers);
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
  const Family family = shape.family;
  const Parameter head{shape.tied_head ? "embedding.weight" : "head.weight", Role::table,
                       shape.vocabulary, shape.d_model};
  if (weights.entries().contains(kSavedHead) &&
      weights.read(kSavedHead, stored_shape(head)) != base.read(head)) {
    throw DataError(
        "{} holds an lm_head that is not the base model's, which is not supported: merge the "
        "adapter",
        weights.name());
  }
  for (const Parameter& a : parameters.all()) {
    if (a.partner == nullptr) continue;
    const Parameter& b = *a.partner;
    device.write(a.value, weights.read_finite(peft_name(family, a.name), {a.rows, a.cols}));
    device.write(b.value.t(), weights.read_finite(peft_name(family, b.name), {b.cols, b.rows}));
  }
}

void export_peft(const TrainedModel& model, const Path& folder) {
  const SafetensorsFile& trained = model.lone_adapter("merged");
  ExportFolder output(folder);
  const Family family = model.base.architecture().family;
  std::vector<TensorToWrite> tensors;
  Json targets = Json::array();
  for (const auto& [name, entry] : trained.entries()) {
    if (name.starts_with("optimizer/")) continue;  // the weights may come from a checkpoint
    const bool is_a = name.ends_with("_a");
    const Shape shape = {entry.shape.at(0), entry.shape.at(1)};
    tensors.push_back({peft_name(family, name), is_a ? shape : Shape{shape[1], shape[0]},
                       [&trained, name = name, shape, is_a] {
                         return is_a ? trained.read_finite(name, shape)
                                     : transposed(trained.read_finite(name, shape), shape[0],
                                                  shape[1]);
                       }});
  }
  for (const std::string& matrix : adaptable_matrices(model.base.architecture())) {
    if (trained.entries().contains(first_factor(matrix))) {
      targets.push_back(foreign_name(family, matrix));
    }
  }
  write_safetensors(folder / kAdapterWeights, tensors, {{"format", "pt"}});
  write_tokenizer_files(model, folder);
  const double alpha = model.alpha;
  write_json(
      folder / kAdapterConfig,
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
       {"fan_in_fan_out", stores_matrices_transposed(family)},
       {"target_modules", targets}});
  output.finish();
}

}  // namespace loramuon
