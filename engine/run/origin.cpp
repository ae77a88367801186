#include "engine/run/origin.h"

#include <ctime>

#include "data/io/log.h"
#include "engine/config/overrides.h"
#include "engine/config/parser.h"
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

bool has_adapters(const Json& config) { return member(member(config, "lora"), "rank") > 0; }

void inherit_shape(Json& config, Json from, const std::string& source) {
  if (at_key(config, "model.pretrained").is_null())
    at_key(config, "model.pretrained") = at_key(from, "model.pretrained");
  for (const char* key :
       {"model.width", "model.layers", "model.heads", "model.final_norm", "data.tokenizer"}) {
    const Json inherited = at_key(from, key);
    if (inherited.is_null()) continue;
    Json& own = at_key(config, key);
    if (!own.is_null() && own != inherited)
      warn_once("{} is ignored: model.init_from decides it", key);
    own = inherited;
  }
  at_key(config, "lora.init_from") = nullptr;
  if (!has_adapters(from)) return;
  for (const char* key : {"lora.rank", "lora.alpha", "lora.targets"}) {
    const Json inherited = at_key(from, key);
    const Json meant = inherited.is_null() && key == std::string_view("lora.alpha")
                           ? at_key(from, "lora.rank")
                           : inherited;
    Json& own = at_key(config, key);
    if (!own.is_null() && own != 0 && own != meant && own != Json::array({meant})) {
      throw InputError("{} is {}, but the adapters of {} have {}: leave it out", key, to_text(own),
                       source, to_text(meant));
    }
    own = inherited;
  }
}

}  // namespace

Config resolve_config(Json json, const Path& folder) {
  const RunPaths own{folder};
  const bool is_stored = !folder.empty() && exists(own.manifest());
  const Json source = member(member(json, "model"), "init_from");
  const bool inherits = source.is_string() && source != Json("");
  Pins pins{.date = today()};
  if (!is_stored && !inherits) return parse_config(json, pins);

  const RunPaths from = is_stored ? own : RunPaths{source.get<std::string>()};
  const Json manifest = manifest_of_source(from);
  reading(from.manifest().string(), [&] {
    const Json& stored = manifest.at("config");
    if (inherits) inherit_shape(json, stored, from.folder.string());
    if (member(member(json, "model"), "pretrained") == stored.at("model").at("pretrained")) {
      pins.commit = manifest.value("base_commit", "");
    }
    if (manifest.value("has_frozen_base", false) && (exists(from.frozen_base()) || !is_stored)) {
      pins.frozen_base = from.frozen_base();
    } else if (manifest.value("has_frozen_base", false) ||
               (!is_stored && has_adapters(json) && !has_adapters(stored))) {
      pins.frozen_base = newest_weights({source.get<std::string>()}).file;
    }
    if (!is_stored) return;
    pins.format = manifest.at("format_version");
    pins.date = manifest.value("date", pins.date);
    pins.run = folder;
  });
  return parse_config(json, pins);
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
  if (config.lora.rank > 0 && !has_adapters(member(manifest_of_source(source), "config")))
    return {};
  const RunWeights newest = newest_weights(source);
  log_info("starting from step {} of {}", newest.step, source.folder.string());
  return newest.file;
}

}  // namespace loramuon
