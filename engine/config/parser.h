#pragma once

#include <map>

#include "data/io/json.h"
#include "engine/config/config.h"

namespace loramuon {

// Checks every key and fills in the defaults.
Config parse_config(const Json& json, const Pins& pins = {});
Json to_json(Config config);
// By dotted key.
std::map<std::string, Json> config_values(Config config);
Json config_schema();

// Throws for a key that is not among `known`, and suggests the nearest.
void require_known_key(const std::string& key, const std::vector<std::string>& known);

}  // namespace loramuon
