#include "engine/score/metrics.h"

#include <set>

#include "data/chat/python_text.h"
#include "data/chat/reasoning.h"
#include "data/io/text.h"
#include "engine/score/uncertainty.h"

namespace loramuon {
namespace {

std::string_view final_text(std::string_view text) { return strip(without_reasoning(text)); }

using JsonFields = std::set<std::pair<std::string, Json>>;

// A list is one value, unless it is the whole answer.
void add_fields(JsonFields& fields, const Json& value, const std::string& path) {
  if (value.is_object()) {
    for (const auto& [key, inner] : value.items())
      add_fields(fields, inner, path.empty() ? key : fmt::format("{}.{}", path, key));
  } else if (value.is_array() && path.empty()) {
    for (const Json& item : value) fields.emplace("[]", item);
  } else {
    fields.emplace(path, value);
  }
}

JsonFields fields_in(std::string_view text) {
  JsonFields fields;
  if (const auto value = as_json(final_text(text))) add_fields(fields, *value, "");
  return fields;
}

bool is_mostly_ascii(std::string_view text) {
  const auto ascii = std::ranges::count_if(text, [](char byte) { return (byte & 0x80) == 0; });
  return 2 * ascii > std::ssize(characters_of(text));
}

// As `rouge_score` splits: runs of a-z and 0-9. That would leave nothing of other scripts, so
// with `keeps_all` their letters count too, and each Chinese or Japanese character is a word.
std::vector<std::string> words_of(std::string_view text, bool keeps_all) {
  constexpr std::int32_t kFirstPunctuation = 0x2000, kFirstKana = 0x3040, kFirstHangul = 0xac00,
                         kLastHangul = 0xd7af;
  const std::string lower = to_lower(text);
  std::vector<std::string> words(1);
  for (std::size_t place = 0; place < lower.size();) {
    const std::int32_t letter = next_code_point(lower, place);
    const bool is_ascii_letter =
        (letter >= 'a' && letter <= 'z') || (letter >= '0' && letter <= '9');
    const bool is_other_letter = (letter >= 0xc0 && letter < kFirstPunctuation) ||
                                 (letter >= kFirstHangul && letter <= kLastHangul);
    if (is_ascii_letter || (keeps_all && is_other_letter)) {
      append_utf8(words.back(), letter);
      continue;
    }
    if (keeps_all && letter >= kFirstKana && letter < kFirstHangul)
      append_utf8(words.emplace_back(), letter);
    words.emplace_back();
  }
  std::erase(words, "");
  return words;
}

double macro_f1(std::span<const Attempt> attempts) {
  std::map<std::string_view, Matches> labels;
  for (const Attempt& attempt : attempts) {
    ++labels[final_text(attempt.answer)].answered;
    Matches& wanted = labels[final_text(attempt.reference)];
    ++wanted.wanted;
    wanted.hits += is_right(Task::label, attempt) ? 1 : 0;
  }
  double total = 0;
  for (const auto& [label, matches] : labels) total += matches.f1();
  return total / static_cast<double>(labels.size());
}

double field_f1(std::span<const Attempt> attempts) {
  Matches all;
  for (const auto& [field, one] : field_matches(attempts))
    all = {all.hits + one.hits, all.answered + one.answered, all.wanted + one.wanted};
  return all.f1();
}

}  // namespace

bool is_right(Task task, const Attempt& attempt) {
  const std::string_view answer = final_text(attempt.answer);
  const std::string_view reference = final_text(attempt.reference);
  if (const auto wanted = task == Task::json ? as_json(reference) : std::nullopt) {
    const auto given = as_json(answer);
    return given && *given == *wanted;
  }
  if (const auto wanted = task == Task::number ? last_number(reference) : std::nullopt) {
    const auto given = last_number(answer);
    return given && given->value == wanted->value;
  }
  return answer == reference;
}

std::map<std::string, Matches> field_matches(std::span<const Attempt> attempts) {
  std::map<std::string, Matches> matches;
  for (const Attempt& attempt : attempts) {
    const JsonFields wanted = fields_in(attempt.reference);
    for (const auto& field : wanted) ++matches[field.first].wanted;
    for (const auto& field : fields_in(attempt.answer)) {
      ++matches[field.first].answered;
      matches[field.first].hits += wanted.contains(field) ? 1 : 0;
    }
  }
  return matches;
}

// F1 of the longest common subsequence of words.
double rouge_l(const Attempt& attempt) {
  const bool keeps_all = !is_mostly_ascii(attempt.reference);
  const std::vector<std::string> answer = words_of(final_text(attempt.answer), keeps_all);
  const std::vector<std::string> reference = words_of(final_text(attempt.reference), keeps_all);
  std::vector<Index> longest(reference.size() +
                             1);  // for the answer so far, and each start of the reference
  for (const std::string& word : answer) {
    Index diagonal = 0;
    for (std::size_t j = 1; j < longest.size(); ++j)
      diagonal = std::exchange(longest[j], word == reference[j - 1]
                                               ? diagonal + 1
                                               : std::max(longest[j], longest[j - 1]));
  }
  return longest.back() > 0
             ? Matches{longest.back(), std::ssize(answer), std::ssize(reference)}.f1()
             : 0;
}

Score score_of(Task task, std::span<const Attempt> attempts, const std::string& commonest) {
  const auto mean = [&](const auto& figure) {
    double total = 0;
    for (const Attempt& attempt : attempts) total += static_cast<double>(figure(attempt));
    return total / static_cast<double>(attempts.size());
  };
  Score score{task, std::ssize(attempts),
              mean([&](const Attempt& attempt) { return is_right(task, attempt); })};
  score.interval = wilson_interval(score.accuracy, score.examples);
  if (task == Task::label) score.macro_f1 = macro_f1(attempts);
  if (task == Task::text) score.rouge_l = mean(rouge_l);
  if (task == Task::json) {
    score.valid_json = mean(
        [](const Attempt& attempt) { return as_json(final_text(attempt.answer)).has_value(); });
    score.field_f1 = field_f1(attempts);
  }
  if (!commonest.empty())
    score.commonest_accuracy = mean([&](const Attempt& attempt) {
      return is_right(task, {commonest, attempt.reference});
    });
  return score;
}

}  // namespace loramuon
