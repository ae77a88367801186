#pragma once

#include "data/chat/jinja_parser.h"

namespace loramuon::jinja {

// The part of Jinja that chat templates use, as `transformers` sets it up. A template comes from a
// stranger: it reads no file, and its steps, depth and output are limited.
class Template {
 public:
  static constexpr Index kLargestSource = Index{1} << 20, kMostSteps = 10'000'000,
                         kDeepestCalls = 300;

  // `name` is for messages.
  Template(std::string_view source, std::string name);

  // `variables` is a dict. `date` is YYYY-MM-DD, for strftime_now.
  std::string render(const Value& variables, const std::string& date = "") const;

 private:
  std::string name_;
  Node root_;
};

}  // namespace loramuon::jinja
