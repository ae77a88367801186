#include "engine/run_folder.h"

#include <set>

#include "data/download.h"
#include "engine/log.h"

namespace loramuon {
namespace {

constexpr Index kBaseModelContext = 1024;

Json describe_tokenizer(const TokenizerSpec& spec) {
  Json json = {{"kind", spec.kind}, {"end_token", spec.end_token ? Json(*spec.end_token) : Json()}};
  if (spec.kind == "char") json["code_points"] = spec.code_points;
  if (spec.kind == "none") json["size"] = spec.size;
  if (spec.kind == "bpe") {
    Checksum checksum;
    checksum.add_rest_of(*open_input(spec.file));
    json["checksum"] = checksum.hex();
  }
  return json;
}

TokenizerSpec stored_tokenizer(const RunPaths& run, const Json& json) {
  TokenizerSpec spec{json.at("kind"), json.value("code_points", std::vector<std::int32_t>())};
  if (spec.kind == "bpe") spec.file = run.tokenizer();
  if (!json.at("end_token").is_null()) spec.end_token = json.at("end_token").get<Token>();
  spec.size = json.value("size", Index{0});
  return spec;
}

Json manifest_of(const Job& job) {
  return {{"format_version", kRunFormat},
          {"config", to_json(job.config)},
          {"tokenizer", describe_tokenizer(job.tokenizer_spec)},
          {"base_model", job.base ? Json(job.base->identity()) : Json()},
          {"train_data", job.fingerprints.get().train},
          {"validation_data", job.fingerprints.get().validation}};
}

Json read_manifest(const RunPaths& run) {
  Json manifest = read_json(run.manifest());
  const std::string name = run.manifest().string();
  require_format(reading(name, [&] { return manifest.value("format_version", Index{0}); }),
                 kRunFormat, name);
  return manifest;
}

void require_same_job(const RunPaths& run, const Job& job, const Json& now) {
  // These change where things are found or how the work is done and reported, not what is trained.
  // Files are compared by their contents below.
  static const std::set<std::string> may_change = {
      "data.train",       "data.validation",        "data.tokenizer",
      "data.encoding",    "model.pretrained",       "lora.init_from",
      "train.steps",      "train.micro_batch_size", "train.recompute",
      "train.eval_every", "train.checkpoint_every", "train.diagnostics_every",
      "train.patience",   "train.tensorboard"};
  const Json before = read_manifest(run);
  const auto refuse = [&](const std::string& difference) {
    throw InputError("cannot resume {}: {}. Change it back, or train into a new folder",
                     run.folder.string(), difference);
  };
  if (member(before, "base_model") != now["base_model"]) {
    refuse("the base model (model.pretrained) is not the one that the run started from");
  }
  auto stored = config_values(parse_config(member(before, "config")));
  std::string changes;
  for (const auto& [key, value] : config_values(job.config)) {
    if (stored[key] == value || may_change.contains(key)) continue;
    changes += fmt::format("{}{} was {} and is now {}", changes.empty() ? "" : "; ", key,
                           to_text(stored[key]), to_text(value));
  }
  if (!changes.empty()) refuse(changes);
  if (member(before, "tokenizer") != now["tokenizer"]) {
    const bool from_text =
        member(member(before, "tokenizer"), "kind") == "char" && job.tokenizer_spec.kind == "char";
    refuse(from_text ? "the corpus (data.train) has changed, and with it the tokenizer's vocabulary"
                     : "the tokenizer (data.tokenizer) has changed");
  }
  if (member(before, "train_data") != now["train_data"]) {
    refuse("the corpus (data.train) has changed");
  }
  if (member(before, "validation_data") != now["validation_data"]) {
    refuse("the validation corpus (data.validation) has changed");
  }
  if (stored["train.steps"] != job.config.train.steps) {
    log_warning("train.steps has changed, and the schedule follows the new count from here on");
  }
}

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
  const auto tokenizer = reading(run.manifest().string(),
                                 [&] { return stored_tokenizer(run, manifest.at("tokenizer")); });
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

std::unique_ptr<File> lock_folder(const Path& folder) {
  if (exists(folder) && !is_directory(folder)) {
    throw InputError("{} is a file: --out must name a folder", folder.string());
  }
  create_directories(folder);
  auto lock = std::make_unique<File>(folder, File::Mode::read);
  if (!lock->try_lock()) {
    throw InputError("{} is locked: another process is writing to it", folder.string());
  }
  return lock;
}

Json admit_job(const RunPaths& run, const Job& job, bool resume) {
  Json manifest = manifest_of(job);
  if (exists(run.manifest())) {
    if (!resume) {
      throw InputError(
          "{} already holds a run: pass --resume to continue it, or choose another --out",
          run.folder.string());
    }
    require_same_job(run, job, manifest);
  } else {
    for (const Path& file :
         {run.config(), run.tokenizer(), run.metrics(), run.summary(), run.model(),
          run.best_model(), run.checkpoint(), run.previous_checkpoint()}) {
      if (exists(file)) {
        throw InputError("{} exists and is not part of a run: choose another --out", file.string());
      }
    }
  }
  return manifest;
}

void begin_run(const RunPaths& run, const Job& job, const Json& manifest) {
  write_json(run.manifest(), manifest);
  write_json(run.config(), manifest["config"]);
  if (job.tokenizer_spec.kind == "bpe" && !exists(run.tokenizer())) {
    copy_whole_file(job.tokenizer_spec.file, run.tokenizer());
  }
  remove(run.summary());  // until this attempt has written its own
}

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

void save_weights(Device& device, const ParameterStore& parameters, const Path& path, Index step) {
  std::vector<TensorToWrite> tensors;
  for (const Parameter& parameter : parameters.all()) {
    if (!parameter.frozen) {
      tensors.push_back(
          {parameter.name, stored_shape(parameter), [&] { return device.read(parameter.value); }});
    }
  }
  write_safetensors(
      path, tensors,
      {{"format_version", std::to_string(kRunFormat)}, {"step", std::to_string(step)}});
}

SafetensorsFile open_weights(const Path& path) {
  SafetensorsFile file(path);
  // Other tools may rewrite the weights, and then leave no metadata.
  if (file.metadata("checksum").empty() && file.metadata("format_version").empty()) return file;
  file.verify_checksum();
  require_format(std::strtoll(file.metadata("format_version").c_str(), nullptr, 10), kRunFormat,
                 path.string());
  return file;
}

void load_weights(Device& device, const ParameterStore& parameters, const Path& path) {
  const SafetensorsFile file = open_weights(path);
  for (const Parameter& parameter : parameters.all()) {
    if (!parameter.frozen) {
      device.write(parameter.value, file.read(parameter.name, stored_shape(parameter)));
    }
  }
}

}  // namespace loramuon
