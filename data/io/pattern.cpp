#include "data/io/pattern.h"

#include <unicode/regex.h>

#include "data/io/error.h"

namespace loramuon {

struct Pattern::Compiled {
  std::string expression;
  std::unique_ptr<icu::RegexPattern> pattern;
};

Pattern::Pattern(const std::string& expression) {
  UErrorCode status = U_ZERO_ERROR;
  std::unique_ptr<icu::RegexPattern> pattern(
      icu::RegexPattern::compile(icu::UnicodeString::fromUTF8(expression), 0, status));
  if (U_FAILURE(status) != 0)
    throw DataError("{:.80} is no regular expression: {}", expression, u_errorName(status));
  compiled_ = std::make_shared<Compiled>(Compiled{expression, std::move(pattern)});
}

bool Pattern::is_found_in(std::string_view text) const {
  constexpr std::int32_t kTimeLimit = 10'000;  // in units of 10,000 matching steps
  UErrorCode status = U_ZERO_ERROR;
  const icu::UnicodeString wide = icu::UnicodeString::fromUTF8(std::string(text));
  const std::unique_ptr<icu::RegexMatcher> matcher(compiled_->pattern->matcher(wide, status));
  if (matcher) matcher->setTimeLimit(kTimeLimit, status);
  const bool is_found = matcher && matcher->find(status) != 0;
  if (U_FAILURE(status) != 0)
    throw DataError("the search for {:.80} gave up ({}): make the pattern simpler",
                    compiled_->expression, u_errorName(status));
  return is_found;
}

}  // namespace loramuon
