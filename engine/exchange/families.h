// The model families, each a description over the same layers.
#pragma once

#include "data/io/json.h"
#include "model/architecture.h"

namespace loramuon {

// From a config.json, with the defaults of `transformers`. Refuses, by name, what the layers cannot
// compute.
Architecture read_architecture(const Json& config, const std::string& name);

// How llama.cpp knows the family of a config that `read_architecture` takes.
struct GgufFamily {
  std::string_view name;
  bool interleaves = false;  // it rotates neighbouring pairs, where `transformers` rotates halves
};
GgufFamily gguf_family(const Json& settings);

}  // namespace loramuon
