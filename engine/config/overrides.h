// A config as JSON, before it is parsed: its file, its paths and `--set`.
#pragma once

#include "data/io/json.h"

namespace loramuon {

// A config's JSON with its paths made absolute, and "key.path=value" overrides applied.
Json read_config_json(const Path& path, const std::vector<std::string>& overrides);
void apply_overrides(Json& config, const std::vector<std::string>& overrides);
// Sets one dotted key; objects merge key by key. A relative path in `value` is taken from `folder`.
void set_config_key(Json& config, const std::string& key, const Json& value, const Path& folder);
void resolve_config_paths(Json& config, const Path& folder);

// The member at a dotted key, which is made if it is missing.
Json& at_key(Json& root, const std::string& key);

}  // namespace loramuon
