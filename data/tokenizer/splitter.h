#pragma once

#include <memory>
#include <string>
#include <string_view>
#include <vector>

namespace loramuon {

// What becomes of each match, in the words of `tokenizers`.
enum class SplitBehavior : std::uint8_t {
  isolated,
  removed,
  merged_with_previous,
  merged_with_next,
  contiguous
};

// Cuts UTF-8 text at the matches of a regular expression, or with `invert` at what lies between
// them.
class Splitter {
 public:
  explicit Splitter(const std::string& pattern, SplitBehavior behavior = SplitBehavior::isolated,
                    bool invert = false);
  std::vector<std::string_view> split(const std::vector<std::string_view>& texts) const;

 private:
  struct Compiled;
  std::shared_ptr<const Compiled> compiled_;
  SplitBehavior behavior_;
  bool invert_;
};

// The last place where a letter meets a space, a line end or a punctuation mark outside ASCII, or
// 0. Every supported splitting rule ends a piece there.
std::size_t last_word_end(std::string_view text);

std::string to_nfc(std::string_view text);

// The splitting rules ask ICU what is a letter, and it knows one version of Unicode.
void warn_of_unknown_characters(std::string_view text);

}  // namespace loramuon
