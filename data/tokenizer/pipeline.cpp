#include "data/tokenizer/pipeline.h"

#include <map>

#include "data/io/text.h"

namespace loramuon {
namespace {

std::string literal_pattern(std::string_view text) {
  return fmt::format(R"(\Q{}\E)", with_all(text, R"(\E)", R"(\E\\E\Q)"));
}

}  // namespace

Pipeline::Pipeline(const Json& file, std::string name) : name_(std::move(name)) {
  read_normalizer(member(file, "normalizer"));
  read_splitting(member(file, "pre_tokenizer"));
  if (byte_level_ && (always_marks_start_ || normalizer_marks_ || splitter_marks_))
    refuse("ByteLevel after marks for spaces");
}

void Pipeline::refuse(const std::string& what) const {
  throw DataError(
      "{}: {} is not supported; byte-level BPE is, as in GPT-2 and Llama 3, and BPE with byte "
      "fallback, as in Llama 2 and Gemma",
      name_, what);
}

void Pipeline::read_normalizer(const Json& step) {
  const Json& type = member(step, "type");
  if (type == "Sequence") {
    for (const Json& inner : step.at("normalizers")) read_normalizer(inner);
  } else if (type == "NFC") {
    composes_ = true;
  } else if (type == "Prepend" && step.at("prepend") == kSpaceMark) {
    always_marks_start_ = true;
  } else if (type == "Replace" && member(step.at("pattern"), "String") == " " &&
             step.at("content") == kSpaceMark) {
    normalizer_marks_ = true;
  } else if (!step.is_null()) {
    refuse("the normalizer " + to_text(type));
  }
}

void Pipeline::read_splitting(const Json& step) {
  const Json& type = member(step, "type");
  if (type == "Sequence") {
    for (const Json& inner : step.at("pretokenizers")) read_splitting(inner);
  } else if (byte_level_) {
    refuse("a pre_tokenizer after ByteLevel");
  } else if (type == "ByteLevel") {
    if (member(step, "add_prefix_space") == true && !splitters_.empty())
      refuse("add_prefix_space after a split");
    if (member(step, "add_prefix_space") == true) prefix_ = Prefix::always;
    if (member(step, "use_regex") != false) add_splitter(kGpt2Rule);
    byte_level_ = true;
  } else if (type == "Digits") {
    add_splitter(member(step, "individual_digits") == true ? R"(\p{N})" : R"(\p{N}+)");
  } else if (type == "Metaspace") {
    read_metaspace(step);
  } else if (type == "Split") {
    read_split(step);
  } else if (!step.is_null()) {
    refuse("the pre_tokenizer " + to_text(type));
  }
}

void Pipeline::read_metaspace(const Json& step) {
  if (step.at("replacement") != kSpaceMark || !splitters_.empty()) refuse("this form of Metaspace");
  splitter_marks_ = true;
  const std::string scheme =
      step.value("prepend_scheme", member(step, "add_prefix_space") == false ? "never" : "always");
  if (scheme != "never") prefix_ = scheme == "first" ? Prefix::first : Prefix::always;
  if (member(step, "split") != false)
    add_splitter(std::string(kSpaceMark), SplitBehavior::merged_with_next);
}

void Pipeline::read_split(const Json& step) {
  const std::map<std::string, SplitBehavior> behaviors = {
      {"Isolated", SplitBehavior::isolated},
      {"Removed", SplitBehavior::removed},
      {"MergedWithPrevious", SplitBehavior::merged_with_previous},
      {"MergedWithNext", SplitBehavior::merged_with_next},
      {"Contiguous", SplitBehavior::contiguous}};
  const auto behavior = behaviors.find(step.at("behavior"));
  if (behavior == behaviors.end()) refuse("the Split behavior " + to_text(step.at("behavior")));
  const Json& pattern = step.at("pattern");
  add_splitter(pattern.contains("Regex") ? pattern.at("Regex").get<std::string>()
                                         : literal_pattern(pattern.at("String").get<std::string>()),
               behavior->second, member(step, "invert") == true);
}

void Pipeline::add_splitter(const std::string& pattern, SplitBehavior behavior, bool invert) {
  splitters_.emplace_back(pattern, behavior, invert);
  // A rule that matches everything may be written as the removal of what it does not match.
  const bool isolates =
      behavior == SplitBehavior::isolated || (behavior == SplitBehavior::removed && invert);
  rules_.push_back(isolates ? pattern : "");
}

std::string Pipeline::normalize(std::string_view text, TextPlace place) const {
  std::string result = composes_ ? to_nfc(text) : std::string(text);
  if (always_marks_start_ && place != TextPlace::middle && !result.empty())
    result.insert(0, kSpaceMark);
  return normalizer_marks_ ? with_all(result, " ", kSpaceMark) : result;
}

std::vector<std::string_view> Pipeline::split(std::string& text, TextPlace place) const {
  if (splitter_marks_) text = with_all(text, " ", kSpaceMark);
  const std::string_view space = splitter_marks_ ? kSpaceMark : " ";
  const bool is_due = place == TextPlace::start
                          ? prefix_ != Prefix::never
                          : place == TextPlace::after_token && prefix_ == Prefix::always;
  if (is_due && !text.starts_with(space)) text.insert(0, space);
  std::vector<std::string_view> words = {text};
  for (const Splitter& splitter : splitters_) words = splitter.split(words);
  return words;
}

std::string Pipeline::spelled(std::string_view text) const {
  const std::string composed = composes_ ? to_nfc(text) : std::string(text);
  return byte_level_ ? composed : with_all(composed, kSpaceMark, " ");
}

std::pair<std::string, std::string> halves_of_merge(const Json& merge) {
  if (merge.is_array()) return {merge.at(0), merge.at(1)};
  const auto& both = merge.get_ref<const std::string&>();
  return {both.substr(0, both.find(' ')), both.substr(both.find(' ') + 1)};
}

std::optional<char> fallback_byte(std::string_view spelling) {
  if (spelling.size() != 6 || !spelling.starts_with("<0x") ||
      spelling.find_first_not_of("0123456789ABCDEF", 3) != 5 || spelling.back() != '>')
    return {};
  return static_cast<char>(std::stoi(std::string(spelling.substr(3, 2)), nullptr, 16));
}

}  // namespace loramuon
