#pragma once

#include <memory>
#include <string>
#include <string_view>
#include <vector>

namespace loramuon {

// Cuts UTF-8 text at both ends of each match of a regular expression, dropping nothing.
class Splitter {
 public:
  explicit Splitter(const std::string& pattern);
  std::vector<std::string_view> split(const std::vector<std::string_view>& texts) const;

 private:
  struct Compiled;
  std::shared_ptr<const Compiled> compiled_;
};

std::string to_nfc(std::string_view text);

}  // namespace loramuon
