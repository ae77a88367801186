#include "data/corpus/json_records.h"

#include <algorithm>
#include <optional>

#include "data/chat/python_text.h"
#include "data/io/csv.h"
#include "data/io/json.h"
#include "data/io/log.h"
#include "data/io/text.h"

namespace loramuon {
namespace {

class ValueBuilder final : public nlohmann::json_sax<Json> {
 public:
  // Nothing if the text is no valid JSON.
  static std::optional<Value> build(const std::string& text) {
    ValueBuilder builder;
    if (!Json::sax_parse(text, &builder, Json::input_format_t::json, true, true)) return {};
    return builder.open_.front().items.front();
  }

  bool null() override { return add(Value::none()); }
  bool boolean(bool value) override { return add(value); }
  bool number_integer(number_integer_t value) override { return add(Index{value}); }
  bool number_unsigned(number_unsigned_t value) override {
    return static_cast<Index>(value) >= 0
               ? add(static_cast<Index>(value))
               : number_float(static_cast<double>(value), std::to_string(value));
  }
  bool number_float(number_float_t value, const string_t& text) override {
    return add(Value::real(value, text));
  }
  bool string(string_t& value) override { return add(std::move(value)); }
  bool binary(binary_t& /*value*/) override { return false; }
  bool start_object(std::size_t /*size*/) override { return begin(); }
  bool start_array(std::size_t /*size*/) override { return begin(); }
  bool key(string_t& name) override {
    open_.back().keys.emplace_back(std::move(name));
    return true;
  }
  bool end_object() override {
    Open object = end();
    Value::Items names = object.keys;
    std::sort(names.begin(), names.end());
    return std::adjacent_find(names.begin(), names.end()) == names.end() &&
           add(Value::dict(std::move(object.keys), std::move(object.items)));
  }
  bool end_array() override { return add(Value::list(end().items)); }
  bool parse_error(std::size_t /*position*/, const std::string& /*token*/,
                   const Json::exception& /*error*/) override {
    return false;
  }

 private:
  struct Open {
    Value::Items keys, items;
  };

  bool add(Value value) {
    open_.back().items.push_back(std::move(value));
    return true;
  }
  bool begin() {
    open_.emplace_back();
    return std::ssize(open_) <= kDeepestJson + 1;
  }
  Open end() {
    Open closed = std::move(open_.back());
    open_.pop_back();
    return closed;
  }

  std::vector<Open> open_{1};
};

// 1 for the escape of a high surrogate at the start of `text`, 2 for a low one, or else 0.
int surrogate_half(std::string_view text) {
  const std::string start = lower_case(std::string(text.substr(0, 4)));
  if (text.size() < 6 || !text.starts_with("\\u") || start[2] != 'd') return 0;
  return std::string_view("89ab").find(start[3]) != std::string_view::npos ? 1
         : start[3] >= 'c' && start[3] <= 'f'                              ? 2
                                                                           : 0;
}

std::string as_strict_json(std::string_view text, bool& had_lone_surrogate) {
  std::string strict;
  for (bool in_string = false; !text.empty();) {
    std::size_t length = in_string && text.front() == '\\' ? 2 : 1;
    std::string_view replacement;
    if (const int half = in_string ? surrogate_half(text) : 0; half > 0) {
      length = half == 1 && surrogate_half(text.substr(6)) == 2 ? 12 : 6;
      if (length == 6) replacement = "\\ufffd";
      had_lone_surrogate = had_lone_surrogate || length == 6;
    }
    for (const std::string_view word : {"NaN", "Infinity", "-Infinity"}) {
      if (in_string || !text.starts_with(word)) continue;
      length = word.size();
      replacement = "null";
    }
    if (!in_string && (text.front() == '}' || text.front() == ']')) {
      if (const std::size_t last = strip_end(strict).size(); last > 0 && strict[last - 1] == ',')
        strict[last - 1] = ' ';
    }
    if (text.front() == '"') in_string = !in_string;
    strict += replacement.empty() ? text.substr(0, length) : replacement;
    text.remove_prefix(std::min(length, text.size()));
  }
  return strict;
}

}  // namespace

Record parse_record(const std::string& text, const std::string& name, Index first_line) {
  try {
    if (const auto value = ValueBuilder::build(text)) return {*value, first_line};
    Record record{{}, first_line};
    const std::string strict = as_strict_json(text, record.had_lone_surrogate);
    if (const auto value = ValueBuilder::build(strict))
      return {*value, first_line, record.had_lone_surrogate};
    // In JSON Lines, a record that is not closed has run on into the next lines.
    const std::size_t line_end = strict.find('\n');
    if (line_end != std::string::npos && strict[line_end + 1] == '{')
      parse_json(strict.substr(0, line_end), name, first_line);
    parse_json(strict, name, first_line);
    throw ValueError("invalid JSON");
  } catch (const ValueError& error) {
    throw DataError("{}: line {}: {}", name, first_line, error.what());
  }
}

void JsonRecords::add(std::string_view piece) {
  for (const char letter : piece) {
    if (depth_ > 0) {
      inside_record(letter);
    } else {
      between_records(letter);
    }
    if (letter == '\n') ++line_;
    previous_ = letter;
  }
}

void JsonRecords::finish() {
  if (depth_ > 0) end_record();
  if (in_array_) fail("the array is never closed: the file may be cut short; add its ]");
}

void JsonRecords::fail(const std::string& reason) const {
  throw DataError("{}: line {}: {}", name_, line_, reason);
}

void JsonRecords::between_records(char letter) {
  if (letter == '`' && !in_comment_) {
    in_comment_ = true;
    in_prose_ = std::exchange(in_fence_, !in_fence_);
  } else if (in_prose_ && !in_comment_ &&
             std::string_view(" \t\n{").find(letter) == std::string_view::npos) {
    in_comment_ = true;
    if (is_news(name_ + " has text outside its fences"))
      log_warning("{}: text outside the fences is not read (the first on line {})", name_, line_);
  } else if (in_comment_ || letter == '/') {
    in_comment_ = letter != '\n' && (in_comment_ || previous_ == '/');
  } else if (previous_ == '/') {
    fail("only comments that begin with // may stand between records");
  } else if (letter == '{') {
    record_line_ = line_;
    inside_record(letter);
  } else if (letter == (in_array_ ? ']' : '[')) {
    in_array_ = !in_array_;
  } else if (std::string_view(" \t\n,\x1a\x1e\xef\xbb\xbf").find(letter) ==
             std::string_view::npos) {  // joined files keep their byte-order marks
    fail(
        R"(a record must be a JSON object, such as {"prompt": "...", "completion": "..."}; for plain text, set data.format to "text")");
  }
}

void JsonRecords::inside_record(char letter) {
  if (in_string_ && letter == '\n') return end_record();  // which reports it
  record_ += letter;
  if (std::ssize(record_) > kLargestRecord) {
    if (const std::size_t end = record_.find('\n');
        end != std::string::npos && record_[end + 1] == '{')
      parse_record(record_.substr(0, end), name_, record_line_);
    line_ = record_line_;
    fail(fmt::format("the record is over the limit of {} bytes: write one example in each",
                     kLargestRecord));
  }
  if (in_comment_) {
    in_comment_ = letter != '\n';
  } else if (in_string_) {
    in_string_ = escaped_ || letter != '"';
    escaped_ = !escaped_ && letter == '\\';
  } else {
    in_string_ = letter == '"';
    in_comment_ = letter == '/' && previous_ == '/';
    depth_ += letter == '{' ? 1 : letter == '}' ? -1 : 0;
    if (depth_ == 0) end_record();
  }
}

void JsonRecords::end_record() {
  sink_(parse_record(record_, name_, record_line_));
  record_.clear();
}

}  // namespace loramuon
