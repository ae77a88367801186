#pragma once

#include <memory>
#include <string>
#include <string_view>

namespace loramuon {

// A user's regular expression, in ICU's syntax. Both methods throw DataError.
class Pattern {
 public:
  explicit Pattern(const std::string& expression);

  // Anywhere in the text. It gives up on a search that would take too long.
  bool is_found_in(std::string_view text) const;

 private:
  struct Compiled;
  std::shared_ptr<const Compiled> compiled_;
};

}  // namespace loramuon
