#include "data/corpus/task.h"

#include "data/chat/python_text.h"
#include "data/io/text.h"

namespace loramuon {
namespace {

bool has_digit_at(std::string_view text, std::size_t place) {
  return place < text.size() && text[place] >= '0' && text[place] <= '9';
}

// Such as "#### 72", "It is $1,200." or "5 apples", but not "2024-01-05" or "A17".
bool ends_in_a_number(std::string_view answer) {
  const std::optional<NumberInText> number = last_number(answer);
  if (!number) return false;
  const char before = number->begin > 0 ? answer[number->begin - 1] : ' ';
  const bool stands_alone =
      std::string_view(" \n$={*#").find(before) != std::string_view::npos || (before & 0x80) != 0;
  const std::string_view rest = strip_end(answer.substr(number->end), ".!}$*% ");
  const bool is_short_with_unit =
      number->begin <= 1 && rest.starts_with(' ') && std::ranges::count(rest, ' ') == 1;
  return stands_alone && (rest.empty() || is_short_with_unit);
}

}  // namespace

std::optional<Task> task_named(const Json& name) {
  for (const Task task : {Task::label, Task::json, Task::number, Task::text}) {
    if (name == name_of(task)) return task;
  }
  return std::nullopt;
}

std::optional<NumberInText> last_number(std::string_view text) {
  std::optional<NumberInText> last;
  std::string digits;
  for (std::size_t place = 0; place < text.size();) {
    const auto follows_a_word = [&](std::size_t at) {
      return at > 0 && std::isalnum(static_cast<unsigned char>(text[at - 1])) != 0;
    };
    const std::size_t begin = place;
    digits.clear();
    if (text[place] == '-' && !follows_a_word(place)) digits += text[place++];
    if (!digits.empty() && text.substr(place).starts_with('$')) ++place;
    const bool is_fraction = text.substr(place).starts_with('.') && has_digit_at(text, place + 1) &&
                             !follows_a_word(place);
    if (!has_digit_at(text, place) && !is_fraction) {
      place = begin + 1;
      continue;
    }
    // A comma groups digits only if exactly three follow it.
    const auto groups = [&] {
      return text.substr(place).starts_with(',') && has_digit_at(text, place + 1) &&
             has_digit_at(text, place + 2) && has_digit_at(text, place + 3) &&
             !has_digit_at(text, place + 4);
    };
    for (; has_digit_at(text, place) || groups(); ++place) {
      if (text[place] != ',') digits += text[place];
    }
    if (text.substr(place).starts_with('.') && has_digit_at(text, place + 1)) {
      for (digits += text[place++]; has_digit_at(text, place);) digits += text[place++];
    }
    last = {std::strtod(digits.c_str(), nullptr), begin, place};
  }
  return last;
}

std::optional<Json> as_json(std::string_view text) {
  bool is_too_deep = false;
  Json value = Json::parse(
      text,
      [&](int depth, Json::parse_event_t /*event*/, Json& /*parsed*/) {
        is_too_deep = is_too_deep || depth > kDeepestJson;
        return !is_too_deep;
      },
      false);
  if (value.is_discarded() || is_too_deep) return std::nullopt;
  return {std::move(value)};
}

void AnswerTally::add(std::string_view prompt, std::string_view answer) {
  of_example_.push_back(-1);
  if (answer.empty()) return;
  ++answered_;
  json_ += answer.find_first_of("{[") == 0 && as_json(answer) ? 1 : 0;
  numbers_ += ends_in_a_number(answer) ? 1 : 0;

  const bool is_short = std::ssize(answer) <= kLongestLabel;
  auto place = is_short ? places_.find(std::string(answer)) : places_.end();
  if (place == places_.end() && (!is_short || std::ssize(entries_) == kMostLabels)) {
    ++unlisted_;
    return;
  }
  const std::size_t prompt_hash = std::hash<std::string_view>()(prompt);
  if (place == places_.end()) {
    place = places_.emplace(answer, entries_.size()).first;
    entries_.push_back({std::string(answer), prompt_hash});
  }
  Entry& entry = entries_[of_example_.back() = place->second];
  ++entry.count;
  entry.has_other_prompts = entry.has_other_prompts || entry.first_prompt != prompt_hash;
  in_prompt_ += find_text(prompt, answer) != std::string_view::npos ? 1 : 0;
}

// By Good and Turing, the share of answers that were seen once estimates how often a new example
// needs an answer that was never seen. No label can be guessed, so some of those are bearable. But
// a model can copy an answer from its prompt, or work out a number.
bool AnswerTally::is_closed_set() const {
  constexpr double kMostUnseen = 0.2, kMostUnseenIfGuessable = 0.005;
  Index seen_once = 0;
  for (const Entry& entry : entries_) seen_once += entry.has_other_prompts ? 0 : entry.count;
  const bool is_guessable = 2 * std::max(in_prompt_, numbers_) > answered_;
  return unlisted_ == 0 && entries_.size() > 1 &&
         static_cast<double>(seen_once) <=
             (is_guessable ? kMostUnseenIfGuessable : kMostUnseen) * static_cast<double>(answered_);
}

bool AnswerTally::is_mostly_among(const Labels& known) const {
  Index among = 0;
  for (const Entry& entry : entries_)
    among += std::ranges::binary_search(known, entry.answer) ? entry.count : 0;
  return 2 * among > answered_;
}

std::optional<Task> AnswerTally::task(const Labels& known) const {
  if (2 * answered_ <= std::ssize(of_example_)) return std::nullopt;
  const auto are_nearly_all = [&](Index count) { return 10 * count >= 9 * answered_; };
  if (unlisted_ == 0 && is_mostly_among(known)) return Task::label;
  if (are_nearly_all(json_)) return Task::json;
  if (is_closed_set()) return Task::label;
  return are_nearly_all(numbers_) ? Task::number : Task::text;
}

std::vector<Index> AnswerTally::counts(const Filter& keep) const {
  std::vector<Index> counts(entries_.size());
  for (Index example = 0; example < std::ssize(of_example_); ++example) {
    if (of_example_[example] >= 0 && (!keep || keep(example))) ++counts[of_example_[example]];
  }
  return counts;
}

Labels AnswerTally::labels(const Filter& keep) const {
  if (unlisted_ > 0) {
    throw DataError(
        R"(data.task is "label", but {} answers are past the limit of {} labels, of {} bytes each: set it to "text")",
        unlisted_, kMostLabels, kLongestLabel);
  }
  const std::vector<Index> kept = counts(keep);
  Labels labels;
  for (std::size_t i = 0; i < kept.size(); ++i) {
    if (kept[i] > 0) labels.push_back(entries_[i].answer);
  }
  std::ranges::sort(labels);
  return labels;
}

std::string AnswerTally::commonest(const Filter& keep) const {
  const std::vector<Index> kept = counts(keep);
  const auto most = std::ranges::max_element(kept);
  return most == kept.end() || *most < 2 ? "" : entries_[most - kept.begin()].answer;
}

}  // namespace loramuon
