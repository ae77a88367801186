// What a run takes from its own earlier attempts, and from the run that it starts from.
#pragma once

#include "engine/config/parser.h"
#include "engine/run/manifest.h"

namespace loramuon {

// A config as the user wrote it, with no defaults filled in.
struct UserConfig {
  explicit UserConfig(const Json& json) : config(read_config(json)), keys(keys_in(json)) {}

  Config config;
  std::set<std::string> keys;  // that the user gave
};

// Adds the pins of the run in `folder`, if there is one, and the shape of the run in
// model.init_from.
Config with_origin(const UserConfig& user, const Path& folder = {});
// The same with its defaults, and checked.
Config resolve_config(const Json& json, const Path& folder = {});

// That of the run in model.init_from.
Config source_config(const Config& config);
bool has_trained_on_examples(const RunPaths& run);

// The run whose tokenizer this config must use, if any.
std::optional<RunPaths> tokenizer_origin(const Config& config);
// The file that model.init_from gives the trainable tensors, or nothing if they are new adapters.
Path inherited_weights(const Config& config);

}  // namespace loramuon
