#include "engine/infer/saved_model.h"

#include "data/hub/model_cache.h"
#include "data/io/gguf.h"
#include "data/io/log.h"
#include "engine/config/overrides.h"
#include "engine/exchange/peft.h"
#include "engine/job/frozen_weights.h"
#include "engine/job/initial_weights.h"
#include "engine/job/splits.h"
#include "engine/run/origin.h"
#include "engine/run/weights.h"

namespace loramuon {
namespace {

constexpr Index kBaseModelContext = 1024;

SavedModel open_run(const RunPaths& run, const std::vector<std::string>& overrides, bool best) {
  const Json manifest = read_manifest(run);
  Json config = member(manifest, "config");
  apply_overrides(config, overrides);
  const RunWeights weights = best ? best_weights(run) : newest_weights(run);
  SavedModel saved{
      describe_model(resolve_config(config, run.folder), stored_tokenizer(run, manifest)),
      weights.file, weights.step};
  require_base_of(run, saved.spec);
  const auto is_overridden = [&](const char* key) {
    return member(member(config, "data"), key) !=
           member(member(member(manifest, "config"), "data"), key);
  };
  if (is_overridden("chat_template")) adopt_chat_template(saved.spec);
  saved.spec.config.pins.names_fields = is_overridden("fields");
  if (weights.step >= 0)
    log_info("using the weights of step {}, in {}", weights.step, weights.file.string());
  return saved;
}

SavedModel open_pretrained(const std::string& location, const std::vector<std::string>& overrides) {
  const Path path = location;
  const bool is_config = is_regular_file(path) && !is_gguf_file(path);
  const bool is_adapter = is_peft_folder(path);
  if (!is_regular_file(path) && !is_adapter && !exists(path / "config.json") &&
      (exists(path) || !is_model_id(location) || exists(path.parent_path()))) {
    throw InputError(
        "{} is neither a run folder, a Hugging Face model, a GGUF file nor a PEFT adapter",
        location);
  }
  Json json = is_adapter ? config_of_peft(path) : Json{{"model", {{"pretrained", location}}}};
  if (is_config) json = read_config_json(path, {});
  apply_overrides(json, overrides);
  Config config = resolve_config(json);
  if (config.model.pretrained.empty() || !config.model.init_from.empty()) {
    throw InputError("{} names no pretrained model: {}", location,
                     is_adapter ? "name its base with --set model.pretrained="
                                : "train it, then give the run folder");
  }
  if (config.lora.init_from.empty()) config.lora = {};
  if (!is_config && member(member(json, "train"), "sequence_length").is_null()) {
    const Architecture shape = BaseModel(config.model.pretrained).architecture();
    config.train.sequence_length =
        shape.learned_positions > 0 ? shape.learned_positions : kBaseModelContext;
    if (!shape.rope_scaling.long_divisors.empty() || shape.rope_scaling.query_growth != 0)
      config.train.sequence_length = std::min(kBaseModelContext, shape.context);
  }
  config.pins.names_fields = !is_config;
  SavedModel saved{describe_model(config)};
  saved.spec.adapters.base_alone = true;
  return saved;
}

}  // namespace

SavedModel open_saved_model(const std::string& location, const std::vector<std::string>& overrides,
                            bool best) {
  const RunPaths run{location};
  return exists(run.manifest()) ? open_run(run, overrides, best)
                                : open_pretrained(location, overrides);
}

RunTask task_of(const SavedModel& saved) {
  const RunPaths run{saved.spec.config.pins.run};
  if (std::optional<RunTask> stored = read_task(run)) return *stored;
  if (run.folder.empty() || !has_trained_on_examples(run)) return {};
  try {
    ModelSpec as_trained = saved.spec;
    as_trained.config.data = parse_config(member(read_manifest(run), "config")).data;
    return load_splits(as_trained).task;
  } catch (const DataError& error) {
    log_warning(
        "{} stores no labels, and its training data cannot be read, so any answer may come out: {}",
        run.folder.string(), error.what());
    if (saved.spec.config.data.chat || !saved.spec.tokenizer_spec.chat_templates.contains("plain"))
      return {};
    const bool has_newline = saved.spec.tokenizer_spec.chat_templates.at("plain") ==
                             plain_template(*saved.spec.tokenizer, "\n");
    return {.pair_separator = has_newline ? "\n" : ""};
  }
}

Placed<Model> load_model(Device& device, const SavedModel& saved) {
  const ModelSpec& spec = saved.spec;
  Placed<Model> model(device, spec.architecture, spec.adapters, 0, frozen_holder(spec, device));
  load_initial_weights(device, *model, spec, saved.weights.empty());
  if (!saved.weights.empty()) load_weights(device, model->parameters(), saved.weights);
  return model;
}

}  // namespace loramuon
