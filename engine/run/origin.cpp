#include "engine/run/origin.h"

#include <ctime>

#include "data/io/log.h"
#include "engine/run/weights.h"

namespace loramuon {
namespace {

std::string today() {
  const std::time_t now = std::time(nullptr);
  std::tm local{};
  localtime_r(&now, &local);
  return fmt::format("{}-{:02}-{:02}", local.tm_year + 1900, local.tm_mon + 1, local.tm_mday);
}

Json manifest_of_source(const RunPaths& source) {
  if (!exists(source.manifest())) {
    throw InputError(
        "model.init_from: {} is not a run folder; a Hugging Face model goes in model.pretrained",
        source.folder.string());
  }
  return read_manifest(source);
}

void inherit_shape(Config& config, const std::set<std::string>& given, const Config& source,
                   const Path& folder) {
  const auto take = [&](const char* key, auto& own, const auto& inherited) {
    if (given.contains(key) && own != inherited)
      warn_once("{} is ignored: model.init_from decides it", key);
    own = inherited;
  };
  if (config.model.pretrained.empty()) config.model.pretrained = source.model.pretrained;
  if (source.model.pretrained.empty()) {
    take("model.width", config.model.width, source.model.width);
    take("model.layers", config.model.layers, source.model.layers);
    take("model.heads", config.model.heads, source.model.heads);
    take("model.final_norm", config.model.final_norm, source.model.final_norm);
  }
  take("data.tokenizer", config.data.tokenizer, source.data.tokenizer);
  config.lora.init_from.clear();

  LoraConfig& lora = config.lora;
  const LoraConfig& theirs = source.lora;
  if (theirs.rank == 0) return;
  const auto require_same = [&](const char* key, bool is_set, const auto& own, const auto& meant) {
    if (!is_set || own == meant) return;
    throw InputError("{} is {}, but the adapters of {} have {}: leave it out", key, to_text(own),
                     folder.string(), to_text(meant));
  };
  require_same("lora.rank", lora.rank != 0, lora.rank, theirs.rank);
  require_same("lora.alpha", lora.alpha.has_value(), lora.alpha.value_or(0),
               theirs.alpha.value_or(theirs.rank));
  require_same("lora.targets", !lora.targets.empty(), lora.targets, theirs.targets);
  std::tie(lora.rank, lora.alpha, lora.targets) =
      std::tie(theirs.rank, theirs.alpha, theirs.targets);
}

}  // namespace

Config with_origin(const UserConfig& user, const Path& folder) {
  Config config = user.config;
  Pins& pins = config.pins;
  pins.date = today();
  const RunPaths own{folder};
  const RunPaths source{config.model.init_from};
  const bool is_stored = !folder.empty() && exists(own.manifest());
  if (!is_stored && source.folder.empty()) return config;

  const RunPaths from = is_stored ? own : source;
  const Json manifest = manifest_of_source(from);
  reading(from.manifest().string(), [&] {
    const Config stored = read_config(manifest.at("config"));
    if (!source.folder.empty()) inherit_shape(config, user.keys, stored, from.folder);
    if (config.model.pretrained == stored.model.pretrained)
      pins.commit = manifest.value("base_commit", "");
    const bool has_frozen_base = manifest.value("has_frozen_base", false);
    if (has_frozen_base && (exists(from.frozen_base()) || !is_stored)) {
      pins.frozen_base = from.frozen_base();
    } else if (has_frozen_base || (!is_stored && config.lora.rank > 0 && stored.lora.rank == 0)) {
      pins.frozen_base = newest_weights(source).file;
    }
    if (!is_stored) return;
    pins.format = manifest.at("format_version");
    pins.date = manifest.value("date", pins.date);
    pins.run = folder;
  });
  return config;
}

Config resolve_config(const Json& json, const Path& folder) {
  Config config = with_defaults(with_origin(UserConfig(json), folder));
  check_config(config);
  return config;
}

Config source_config(const Config& config) {
  return read_config(member(manifest_of_source({config.model.init_from}), "config"));
}

bool has_trained_on_examples(const RunPaths& run) {
  return exists(run.seen_examples()) ||
         read_json_if_present(run.summary()).contains("skipped_examples");
}

std::optional<RunPaths> tokenizer_origin(const Config& config) {
  if (config.model.init_from.empty()) return std::nullopt;
  const RunPaths own{config.pins.run};
  // A run that was killed as it began may lack its copy.
  const bool has_copy =
      !own.folder.empty() &&
      (exists(own.tokenizer()) || stored_tokenizer(own, read_manifest(own)).kind != "bpe");
  return has_copy ? own : RunPaths{config.model.init_from};
}

Path inherited_weights(const Config& config) {
  if (config.model.init_from.empty()) return {};
  const RunPaths source{config.model.init_from};
  if (config.lora.rank > 0 && source_config(config).lora.rank == 0) return {};
  const RunWeights newest = newest_weights(source);
  log_info("starting from step {} of {}", newest.step, source.folder.string());
  return newest.file;
}

}  // namespace loramuon
