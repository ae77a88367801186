#pragma once

#include "data/hub/http.h"

namespace loramuon {

// Downloads beside `target`, going on from what an earlier try left there, and moves the file into
// place once its size and its SHA-256 (if one is known) are right. Processes wait for each other.
HttpResponse download_file(const HttpRequest& request, const Path& target, std::string sha256);
// What a response of the Hugging Face hub says of its file, or nothing.
std::string announced_sha256(const HttpResponse& response);

// tinyshakespeare.txt in $LORAMUON_DATA_DIR, else in the user's cache, where it is downloaded once.
Path tinyshakespeare_path();

}  // namespace loramuon
