#pragma once

#include <functional>

#include "data/io/json.h"
#include "engine/config/config.h"

namespace loramuon {

// One config key, bound to its member of a Config. The parser, the writer and the JSON Schema all
// come from this list.
struct Field {
  std::string key;
  Json schema;
  std::string expectation;                // completes "must be ..."
  std::function<bool(const Json&)> read;  // false if the value is not allowed
  std::function<Json()> write;
};

std::vector<Field> fields_of(Config& config);

}  // namespace loramuon
