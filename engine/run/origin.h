// What a run takes from its own earlier attempts, and from the run that it starts from.
#pragma once

#include "engine/run/manifest.h"

namespace loramuon {

// Parses a config, with what it inherits: the pins of the run in `folder`, if there is one, and the
// shape of the run in model.init_from.
Config resolve_config(Json json, const Path& folder = {});

// The run whose tokenizer this config must use, if any.
std::optional<RunPaths> tokenizer_origin(const Config& config);
// The file that model.init_from gives the trainable tensors, or nothing if they are new adapters.
Path inherited_weights(const Config& config);

}  // namespace loramuon
