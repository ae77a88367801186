#include "engine/infer/saved_model.h"

#include "data/hub/download.h"
#include "engine/config/overrides.h"
#include "engine/config/parser.h"
#include "engine/job/initial_weights.h"
#include "engine/run/manifest.h"
#include "engine/run/weights.h"

namespace loramuon {
namespace {

constexpr Index kBaseModelContext = 1024;

BaseModel open_base_model(const std::string& location) {
  try {
    return BaseModel(location);
  } catch (const DataError& error) {
    throw DataError("{} is not a run folder, and does not open as a pretrained model: {}", location,
                    error.what());
  }
}

SavedModel open_run(const RunPaths& run, const std::vector<std::string>& overrides, bool best) {
  const Json manifest = read_manifest(run);
  Json config = member(manifest, "config");
  apply_overrides(config, overrides);
  const auto tokenizer = stored_tokenizer(run, manifest);
  SavedModel saved{describe_model(parse_config(config), tokenizer),
                   best && exists(run.best_model()) ? run.best_model() : run.model()};
  if (member(manifest, "base_model") !=
      (saved.spec.base ? Json(saved.spec.base->identity()) : Json())) {
    throw InputError(
        "the base model at {} is not the one that {} was trained on: name that one with --set "
        "model.pretrained=",
        saved.spec.config.model.pretrained, run.folder.string());
  }
  // A run that was killed has only its checkpoints, which hold the weights under the same names.
  for (const Path& fallback : {run.checkpoint(), run.previous_checkpoint()}) {
    if (!exists(saved.weights)) saved.weights = fallback;
  }
  if (!exists(saved.weights)) {
    throw InputError("{} has no trained weights yet: finish it with train --resume",
                     run.folder.string());
  }
  return saved;
}

}  // namespace

SavedModel open_saved_model(const std::string& location, const std::vector<std::string>& overrides,
                            bool best) {
  const RunPaths run{location};
  if (exists(run.manifest())) return open_run(run, overrides, best);
  Json json = {{"model", {{"pretrained", location}}}};
  if (is_regular_file(run.folder)) {
    json = read_config_json(location, overrides);
  } else if (exists(run.config()) ||
             (!exists(run.folder) && is_model_id(location) && !exists(run.folder.parent_path()))) {
    const Index positions = open_base_model(location).architecture().learned_positions;
    json["train"]["sequence_length"] = positions > 0 ? positions : kBaseModelContext;
    apply_overrides(json, overrides);
  } else {
    throw InputError("{} is neither a run folder nor a Hugging Face model", location);
  }
  Config config = parse_config(json);
  if (config.model.pretrained.empty()) {
    throw InputError("{} names no pretrained model: train it, then give the run folder", location);
  }
  if (config.lora.init_from.empty()) config.lora = {};
  return {describe_model(config)};
}

Placed<DeviceModel> place_saved_model(Device& device, const SavedModel& saved, Purpose purpose,
                                      Index sequences) {
  Placed<DeviceModel> state(device, saved.spec,
                            choose_layout(saved.spec, device, purpose, sequences));
  load_initial_weights(device, *state, saved.spec, saved.weights.empty());
  if (!saved.weights.empty()) load_weights(device, state->model.parameters(), saved.weights);
  return state;
}

}  // namespace loramuon
