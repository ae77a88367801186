// What kind of answers some examples have, which decides how an answer is judged.
#pragma once

#include <deque>
#include <optional>
#include <unordered_map>

#include "data/io/json.h"

namespace loramuon {

enum class Task : std::uint8_t { label, json, number, text };
constexpr std::array kTaskNames = {"label", "json", "number", "text"};

inline const char* name_of(Task task) { return kTaskNames.at(static_cast<std::size_t>(task)); }
std::optional<Task> task_named(const Json& name);

using Labels = std::vector<std::string>;  // sorted

// The last number in a text, such as -1,234.5, and the bytes that it takes.
struct NumberInText {
  double value;
  std::size_t begin, end;
};
std::optional<NumberInText> last_number(std::string_view text);
// Nothing unless the whole text is one JSON value.
std::optional<Json> as_json(std::string_view text);

// Counts the answers of some examples, in memory that hardly grows with them.
class AnswerTally {
 public:
  using Filter = std::function<bool(Index example)>;
  static constexpr Index kMostLabels = 4096, kLongestLabel = 200;

  // An example with no answer, such as a document, has an empty one.
  void add(std::string_view prompt, std::string_view answer);

  // Nothing if most examples have no answer. docs/scoring.md has the rules.
  std::optional<Task> task(const Labels& known = {}) const;
  bool is_mostly_among(const Labels& known) const;
  // Throws if there are too many, or one is too long.
  Labels labels(const Filter& keep = {}) const;
  std::string commonest(const Filter& keep = {}) const;

 private:
  struct Entry {
    std::string answer;
    std::size_t first_prompt = 0;  // a hash
    Index count = 0;
    bool has_other_prompts = false;
  };
  bool is_closed_set() const;
  std::vector<Index> counts(const Filter& keep) const;

  std::vector<Entry> entries_;  // of the first short answers that differ
  std::unordered_map<std::string, std::int16_t> places_;
  std::deque<std::int16_t> of_example_;  // its entry, or -1
  Index answered_ = 0, unlisted_ = 0, json_ = 0, numbers_ = 0, in_prompt_ = 0;
};

}  // namespace loramuon
