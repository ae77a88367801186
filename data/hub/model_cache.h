// Models from the Hugging Face hub, in the cache that its own tools use.
#pragma once

#include <array>
#include <functional>
#include <vector>

#include "data/io/files.h"

namespace loramuon {

// What a model with towers for images or sound needs, beside its weights and its tokenizer.
constexpr std::array kProcessorFiles = {"preprocessor_config.json", "processor_config.json",
                                        "video_preprocessor_config.json"};

// OWNER/NAME or NAME, perhaps with @REVISION.
bool is_model_id(const std::string& text);
// The model's folder in the cache, which is named for its commit. What it lacks is downloaded.
// A `commit` takes the place of the id's revision. `check_config` gets config.json, and may throw
// before any larger file is fetched.
Path cached_model_folder(const std::string& id, const std::string& commit,
                         const std::function<void(const Path&)>& check_config);

// The safetensors files of a model folder. An index cannot name a file outside it.
std::vector<Path> weight_files(const Path& folder);

}  // namespace loramuon
