// Tokenizers that are saved as vocab.json and merges.txt.
#pragma once

#include "data/io/files.h"

namespace loramuon {

bool has_tokenizer(const Path& folder);
// `path` is a tokenizer.json, a vocab.json or their folder. For the older files, a tokenizer.json
// that means the same is made in the user's cache.
Path tokenizer_file(const Path& path);

}  // namespace loramuon
