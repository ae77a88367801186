// The two things that the engine fetches: the paper's corpus, and models from the Hugging Face hub.
#pragma once

#include <functional>
#include <vector>

#include "data/files.h"

namespace loramuon {

// Told what is about to be downloaded.
using DownloadNotice = std::function<void(const std::string&)>;

// tinyshakespeare.txt in $LORAMUON_DATA_DIR, else in the user's cache, where it is downloaded once.
Path tinyshakespeare_path(const DownloadNotice& notice);

bool is_model_id(const std::string& text);
// The model's folder in the Hugging Face cache. Files that it lacks are downloaded into it.
Path cached_model_folder(const std::string& id, const DownloadNotice& notice);

// The safetensors files of a model folder. An index cannot name a file outside it.
std::vector<Path> weight_files(const Path& folder);

}  // namespace loramuon
