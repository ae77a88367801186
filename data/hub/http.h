#pragma once

#include <functional>
#include <map>

#include "data/io/files.h"

namespace loramuon {

struct HttpRequest {
  std::string url;
  std::string token;  // sent to the URL's own scheme, host and port only
  bool headers_only = false;
  Index first_byte = 0;
  int attempts = 5;
};

struct HttpResponse {
  Index status = 0;      // 0 if no server answered
  std::string failure;   // empty on success
  bool passing = false;  // whether another try may end differently
  // By lower-case name. Of those that several redirects set, the first.
  std::map<std::string, std::string> headers;
  Index file_bytes = -1;  // the size of the whole file, if the last server told it

  bool ok() const { return failure.empty(); }
  std::string header(const std::string& name) const {
    return headers.contains(name) ? headers.at(name) : "";
  }
};

// Gets the pieces of a successful response's body, each with its place in the file.
using BodySink = std::function<void(Index offset, std::string_view bytes)>;

// Follows redirects. After a passing failure it waits, and goes on from the bytes that have
// arrived.
HttpResponse http_request(HttpRequest request, const BodySink& sink = {});

}  // namespace loramuon
