// The two things that the engine fetches: the paper's corpus, and models from the Hugging Face hub.
#pragma once

#include <vector>

#include "data/io/files.h"

namespace loramuon {

// tinyshakespeare.txt in $LORAMUON_DATA_DIR, else in the user's cache, where it is downloaded once.
Path tinyshakespeare_path();

bool is_model_id(const std::string& text);
// The model's folder in the Hugging Face cache. Files that it lacks are downloaded into it.
Path cached_model_folder(const std::string& id);

// The safetensors files of a model folder. An index cannot name a file outside it.
std::vector<Path> weight_files(const Path& folder);

}  // namespace loramuon
