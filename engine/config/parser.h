#pragma once

#include <map>
#include <set>

#include "data/io/json.h"
#include "engine/config/config.h"

namespace loramuon {

// Checks each key by itself. What depends on other keys is left open.
Config read_config(const Json& json);
// The dotted keys that it sets, if only to null.
std::set<std::string> keys_in(const Json& json);
// Fills in what was left open.
Config with_defaults(Config config);
// Throws for keys that do not go together.
void check_config(const Config& config);
// All three.
Config parse_config(const Json& json);

Json to_json(Config config);
// By dotted key.
std::map<std::string, Json> config_values(Config config);
Json config_schema();

// The one of `known` that a user who typed `word` most likely meant.
std::string nearest_word(const std::string& word, const std::vector<std::string>& known);
// Throws for a key that is not among `known`, and suggests the nearest.
void require_known_key(const std::string& key, const std::vector<std::string>& known);

}  // namespace loramuon
