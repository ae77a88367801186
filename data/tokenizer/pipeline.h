// What a tokenizer.json does to text before its merges: the normalizer and the pre_tokenizer.
#pragma once

#include <optional>
#include "data/io/json.h"
#include "data/tokenizer/splitter.h"

namespace loramuon {

// The splitting rules of well-known tokenizers.
constexpr const char* kGpt2Rule =
    R"('s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^\s\p{L}\p{N}]+|\s+(?!\S)|\s+)";
constexpr const char* kQwenRule =
    R"((?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+)";
constexpr const char* kQwen35Rule =
    R"((?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?[\p{L}\p{M}]+|\p{N}| ?[^\s\p{L}\p{M}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+)";
constexpr const char* kTekkenRule =
    R"([^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]*[\p{Ll}\p{Lm}\p{Lo}\p{M}]+|)"
    R"([^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]+[\p{Ll}\p{Lm}\p{Lo}\p{M}]*|)"
    R"(\p{N}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+)";
constexpr const char* kLlama3Rule =
    R"((?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+)";
constexpr const char* kGpt4oRule =
    R"([^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]*[\p{Ll}\p{Lm}\p{Lo}\p{M}]+(?i:'s|'t|'re|'ve|'m|'ll|'d)?|)"
    R"([^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]+[\p{Ll}\p{Lm}\p{Lo}\p{M}]*(?i:'s|'t|'re|'ve|'m|'ll|'d)?|)"
    R"(\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+)";

// How SentencePiece writes a space.
constexpr std::string_view kSpaceMark = "\u2581";

// Where a piece of text lies: it begins the whole, follows an added token, or goes on from a cut.
enum class TextPlace : std::uint8_t { start, after_token, middle };

class Pipeline {
 public:
  Pipeline(const Json& file, std::string name);

  std::string normalize(std::string_view text, TextPlace place) const;
  // Cuts normalized text, which it may change, into the words that are merged.
  std::vector<std::string_view> split(std::string& text, TextPlace place) const;
  // As decoded ids spell the text, but for a space in front.
  std::string spelled(std::string_view text) const;

  bool is_byte_level() const { return byte_level_; }
  bool adds_space() const { return always_marks_start_ || prefix_ != Prefix::never; }
  bool adds_space_everywhere() const { return always_marks_start_ || prefix_ == Prefix::always; }
  // The expressions that it splits by, with an empty one for each that does more than isolate.
  const std::vector<std::string>& rules() const { return rules_; }

  [[noreturn]] void refuse(const std::string& what) const;

 private:
  // Which texts get a space in front, unless they have one.
  enum class Prefix : std::uint8_t { never, first, always };

  void read_normalizer(const Json& step);
  void read_splitting(const Json& step);
  void read_metaspace(const Json& step);
  void read_split(const Json& step);
  void add_splitter(const std::string& pattern, SplitBehavior behavior = SplitBehavior::isolated,
                    bool invert = false);

  std::string name_;
  bool composes_ = false, always_marks_start_ = false, normalizer_marks_ = false;
  bool splitter_marks_ = false, byte_level_ = false;
  Prefix prefix_ = Prefix::never;
  std::vector<Splitter> splitters_;
  std::vector<std::string> rules_;
};

// The step of a pre_tokenizer that makes a word of each match.
inline Json isolating_step(const std::string& rule) {
  return {{"type", "Split"},
          {"pattern", {{"Regex", rule}}},
          {"behavior", "Isolated"},
          {"invert", false}};
}

// An entry of `merges`: "left right", or ["left", "right"].
std::pair<std::string, std::string> halves_of_merge(const Json& merge);
// The byte of a token such as <0x0A>.
std::optional<char> fallback_byte(std::string_view spelling);

}  // namespace loramuon
