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

// The last place where a letter meets a space, a line end or a punctuation mark outside ASCII, or
// 0. Every supported splitting rule ends a piece there.
std::size_t last_word_end(std::string_view text);

std::string to_nfc(std::string_view text);

// The splitting rules ask ICU what is a letter, and it knows one version of Unicode.
void warn_of_unknown_characters(std::string_view text);

}  // namespace loramuon
