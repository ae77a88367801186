#include "data/tokenizer/splitter.h"

#include <unicode/bytestream.h>
#include <unicode/normalizer2.h>
#include <unicode/regex.h>
#include <unicode/uchar.h>

#include "data/io/log.h"
#include "data/io/text.h"

namespace loramuon {
namespace {

constexpr std::size_t kLongestPattern = 4096;
// Each character of a run of white space or letters takes a few words. ICU ignores a larger limit.
constexpr std::int32_t kLargestStack = 1 << 29;

void require_success(UErrorCode status, const char* action) {
  if (status > U_ZERO_ERROR) {
    throw DataError("the tokenizer cannot {}: {}", action, u_errorName(status));
  }
}

// Whether a piece goes with the one before it.
bool joins(SplitBehavior behavior, bool after_match, bool is_match) {
  if (behavior == SplitBehavior::merged_with_previous) return is_match && !after_match;
  if (behavior == SplitBehavior::merged_with_next) return after_match && !is_match;
  return behavior == SplitBehavior::contiguous && after_match == is_match;
}

}  // namespace

struct Splitter::Compiled {
  std::unique_ptr<icu::RegexPattern> pattern;
};

Splitter::Splitter(const std::string& pattern, SplitBehavior behavior, bool invert)
    : behavior_(behavior), invert_(invert) {
  if (pattern.size() > kLongestPattern) {
    throw DataError("the tokenizer's splitting rule is over the limit of {} bytes",
                    kLongestPattern);
  }
  UErrorCode status = U_ZERO_ERROR;
  auto compiled = std::make_shared<Compiled>();
  compiled->pattern.reset(
      icu::RegexPattern::compile(icu::UnicodeString::fromUTF8(pattern), 0, status));
  require_success(status, "compile its splitting rule");
  compiled_ = std::move(compiled);
}

std::vector<std::string_view> Splitter::split(const std::vector<std::string_view>& texts) const {
  UErrorCode status = U_ZERO_ERROR;
  const std::unique_ptr<icu::RegexMatcher> matcher(compiled_->pattern->matcher(status));
  const icu::LocalUTextPointer view(utext_openUTF8(nullptr, "", 0, &status));
  require_success(status, "start");
  matcher->setStackLimit(kLargestStack, status);
  std::vector<std::string_view> pieces;
  for (const std::string_view text : texts) {
    // A unit is 10,000 matching steps: far more than linear rules need, but no endless search.
    matcher->setTimeLimit(static_cast<std::int32_t>(100 + text.size() / 16), status);
    matcher->reset(utext_openUTF8(view.getAlias(), text.data(), std::ssize(text), &status));
    Index done = 0;
    bool after_match = false;
    const auto cut_at = [&](Index end, bool matched) {
      if (end <= done) return;
      const bool is_match = matched != invert_;
      if (done > 0 && joins(behavior_, after_match, is_match)) {
        pieces.back() = {pieces.back().data(), text.data() + end};
      } else if (!is_match || behavior_ != SplitBehavior::removed) {
        pieces.push_back(text.substr(done, end - done));
      }
      done = end;
      after_match = is_match;
    };
    while (matcher->find(status) != 0) {
      cut_at(matcher->start64(status), false);
      cut_at(matcher->end64(status), true);
    }
    require_success(status, "split the text");
    cut_at(std::ssize(text), false);
  }
  return pieces;
}

std::size_t last_word_end(std::string_view text) {
  std::size_t last = 0;
  std::int32_t previous = 0;
  for (std::size_t position = 0; position < text.size();) {
    const std::size_t start = position;
    const std::int32_t next = next_code_point(text, position);
    const bool separates = next == ' ' || next == '\n' || (next > 127 && u_ispunct(next) != 0);
    if (separates && u_isalpha(previous) != 0) last = start;
    previous = next;
  }
  return last;
}

std::string to_nfc(std::string_view text) {
  UErrorCode status = U_ZERO_ERROR;
  std::string result;
  icu::StringByteSink<std::string> sink(&result);
  const icu::Normalizer2* normalizer = icu::Normalizer2::getNFCInstance(status);
  require_success(status, "load Unicode's tables");
  normalizer->normalizeUTF8(0, {text.data(), static_cast<std::int32_t>(text.size())}, sink, nullptr,
                            status);
  require_success(status, "normalize the text");
  return result;
}

void warn_of_unknown_characters(std::string_view text) {
  for (std::size_t position = 0; position < text.size();) {
    const std::int32_t code_point = next_code_point(text, position);
    if (code_point < 0x378 || u_isdefined(code_point) != 0) continue;  // the first gap
    return warn_once(
        "the text has characters that are newer than this system's Unicode " U_UNICODE_VERSION
        ": next to them, ids may differ from those of Hugging Face's tokenizers");
  }
}

}  // namespace loramuon
