#include "engine/peft.h"

#include <cmath>

#include "kernels/cpu/cpu_device.h"
#include "model/pretrained.h"
#include "model/transformer.h"

namespace loramuon {
namespace {

constexpr const char* kAdapterConfig = "adapter_config.json";
constexpr const char* kAdapterWeights = "adapter_model.safetensors";

// PEFT's lora_B [out, rank] is our A, and its lora_A [rank, in] is our B transposed.
std::string peft_name(Family family, const std::string& factor) {
  const std::string module = foreign_name(family, factor.substr(0, factor.rfind('.')));
  return fmt::format("base_model.model.{}.{}.weight", module,
                     factor.ends_with("_a") ? "lora_B" : "lora_A");
}

void refuse_unsupported(const Json& settings, const std::string& name) {
  if (member(settings, "peft_type") != "LORA") {
    throw DataError("{}: peft_type {} is not supported; LORA is", name,
                    to_text(member(settings, "peft_type")));
  }
  for (const char* key : {"use_dora", "lora_bias", "bias", "modules_to_save", "rank_pattern",
                          "alpha_pattern", "layers_to_transform", "layer_replication",
                          "trainable_token_indices", "alora_invocation_tokens"}) {
    const Json& value = member(settings, key);
    if (!value.empty() && value != false && value != "none") {
      throw DataError("{}: {} = {} is not supported", name, key, to_text(value));
    }
  }
}

void create_export_folder(const Path& folder) {
  if (exists(folder) && !(is_directory(folder) && is_empty(folder))) {
    throw InputError("{} already exists and is not an empty folder: choose another --out",
                     folder.string());
  }
  create_directories(folder);
}

}  // namespace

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
  for (const std::string& matrix : block_matrices(architecture)) {
    const bool present = weights.entries().contains(
        peft_name(architecture.family, fmt::format("blocks.0.{}.factor_a", matrix)));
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
  if (targets.empty() ||
      std::ssize(weights.entries()) != 2 * std::ssize(targets) * architecture.layers) {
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

void load_peft_adapter(Device& device, const ParameterStore& parameters, Family family,
                       const Path& folder) {
  const SafetensorsFile weights(folder / kAdapterWeights);
  for (const Parameter& a : parameters.all()) {
    if (a.partner == nullptr) continue;
    const Parameter& b = *a.partner;
    device.write(a.value, weights.read(peft_name(family, a.name), {a.rows, a.cols}));
    device.write(b.value.t(), weights.read(peft_name(family, b.name), {b.cols, b.rows}));
  }
}

void export_peft(const ModelSpec& spec, const SafetensorsFile& trained, const Path& folder) {
  if (spec.adapters.rank == 0) {
    throw InputError("this run trained every weight and has no adapter: use --format merged");
  }
  create_export_folder(folder);
  const Family family = spec.architecture.family;
  std::vector<TensorToWrite> tensors;
  Json targets = Json::array();
  for (const auto& [name, entry] : trained.entries()) {
    if (name.starts_with("optimizer/")) continue;  // the weights may come from a checkpoint
    const bool is_a = name.ends_with("_a");
    const Shape shape = {entry.shape.at(0), entry.shape.at(1)};
    tensors.push_back({peft_name(family, name), is_a ? shape : Shape{shape[1], shape[0]},
                       [&trained, name = name, shape, is_a] {
                         return is_a ? trained.read(name, shape)
                                     : transposed(trained.read(name, shape), shape[0], shape[1]);
                       }});
  }
  for (const std::string& matrix : block_matrices(spec.architecture)) {
    if (trained.entries().contains(fmt::format("blocks.0.{}.factor_a", matrix))) {
      targets.push_back(foreign_name(family, matrix));
    }
  }
  write_safetensors(folder / kAdapterWeights, tensors, {{"format", "pt"}});
  const double alpha = spec.config.lora.alpha.value_or(static_cast<double>(spec.adapters.rank));
  write_json(
      folder / kAdapterConfig,
      {{"peft_type", "LORA"},
       {"task_type", "CAUSAL_LM"},
       {"base_model_name_or_path", spec.config.model.pretrained},
       {"r", spec.adapters.rank},
       {"lora_alpha", alpha == std::floor(alpha) ? Json(static_cast<Index>(alpha)) : Json(alpha)},
       {"lora_dropout", 0.0},
       {"bias", "none"},
       {"fan_in_fan_out", stores_matrices_transposed(family)},
       {"target_modules", targets}});
}

void export_merged(const ModelSpec& spec, const SafetensorsFile& trained, const Path& folder) {
  create_export_folder(folder);
  const Family family = spec.architecture.family;
  const Index rank = spec.adapters.rank;
  const auto cpu = make_cpu_device(usable_cores());
  const auto merged = [&](const Parameter& weight) {
    auto values =
        rank == 0 ? trained.read(weight.name, stored_shape(weight)) : spec.base->read(weight);
    const std::string module = weight.name.substr(0, weight.name.rfind('.'));
    if (weight.role == Role::matrix && trained.entries().contains(module + ".factor_a")) {
      auto a = trained.read(module + ".factor_a", {weight.rows, rank});
      auto b = trained.read(module + ".factor_b", {weight.cols, rank});
      cpu->matmul(host_view(values, weight.rows, weight.cols), host_view(a, weight.rows, rank),
                  host_view(b, weight.cols, rank).t(), static_cast<float>(spec.adapters.scale), 1);
    }
    return stored_transposed(family, weight) ? transposed(values, weight.rows, weight.cols)
                                             : values;
  };
  Arenas unplaced;
  const Transformer dense(unplaced, spec.architecture, {}, {});
  std::vector<TensorToWrite> tensors;
  for (const Parameter& weight : dense.parameters().all()) {
    const Shape shape =
        stored_transposed(family, weight) ? Shape{weight.cols, weight.rows} : stored_shape(weight);
    tensors.push_back({foreign_name(family, weight.name), shape, [&] { return merged(weight); }});
  }
  write_safetensors(folder / "model.safetensors", tensors, {{"format", "pt"}});

  for (const char* name :
       {"tokenizer_config.json", "special_tokens_map.json", "added_tokens.json", "vocab.json",
        "merges.txt", "chat_template.jinja", "generation_config.json"}) {
    if (exists(spec.base->folder() / name)) {
      copy_whole_file(spec.base->folder() / name, folder / name);
    }
  }
  if (!spec.tokenizer_spec.file.empty()) {
    copy_whole_file(spec.tokenizer_spec.file, folder / "tokenizer.json");
  }
  Json settings = spec.base->settings();
  for (const char* key : {"dtype", "torch_dtype"}) {
    if (settings.contains(key)) settings[key] = "float32";
  }
  write_json(folder / "config.json", settings);
}

}  // namespace loramuon
