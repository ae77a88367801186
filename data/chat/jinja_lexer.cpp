#include "data/chat/jinja_lexer.h"

#include <algorithm>
#include <charconv>

#include "data/chat/python_text.h"
#include "data/io/text.h"

namespace loramuon::jinja {
namespace {

bool is_digit(char letter) { return letter >= '0' && letter <= '9'; }
bool is_in_name(char letter) {
  return std::isalnum(static_cast<unsigned char>(letter)) != 0 || letter == '_';
}

class Lexer {
 public:
  Lexer(std::string_view source, const std::string& name) : rest_(source), name_(name) {}

  std::vector<Lexeme> run() {
    while (!rest_.empty()) read_text_and_tag();
    add(Kind::end, "the end of the template");
    return std::move(lexemes_);
  }

 private:
  using Kind = Lexeme::Kind;
  static constexpr std::size_t kNone = std::string_view::npos;

  [[noreturn]] void fail(const std::string& reason) const {
    throw DataError("{}: line {}: {}", name_, line_, reason);
  }
  void add(Kind kind, std::string_view text, Value value = {}) {
    lexemes_.push_back({kind, std::string(text), line_, std::move(value)});
  }
  char peek(std::size_t ahead = 0) const { return ahead < rest_.size() ? rest_[ahead] : '\0'; }
  std::string_view take(std::size_t count) {
    const std::string_view taken = rest_.substr(0, count);
    rest_.remove_prefix(taken.size());
    line_ += std::ranges::count(taken, '\n');
    if (!taken.empty()) at_line_start_ = taken.back() == '\n';
    return taken;
  }
  void skip_space() { take(rest_.size() - strip_start(rest_).size()); }

  void read_text_and_tag() {
    std::size_t open = rest_.find('{');
    while (open != kNone && std::string_view("{%#").find(peek(open + 1)) == kNone)
      open = rest_.find('{', open + 1);
    if (open == kNone) return add(Kind::text, take(rest_.size()));
    const char tag = peek(open + 1);
    const char sign = peek(open + 2);
    std::string_view text = rest_.substr(0, open);
    const std::size_t last_line = text.rfind('\n') + 1;
    if (sign == '-') {
      text = strip_end(text);
    } else if (sign != '+' && tag != '{' && (last_line > 0 || at_line_start_) &&
               strip(text.substr(last_line)).empty()) {
      text = text.substr(0, last_line);
    }
    if (!text.empty()) add(Kind::text, text);
    take(open + (sign == '-' || sign == '+' ? 3 : 2));
    if (tag != '#') return read_tag(tag == '{');
    const std::size_t close = rest_.find("#}");
    if (close == kNone) fail("a comment is never closed");
    take(close > 0 ? close - 1 : 0);
    while (!take_close("#}")) take(1);
  }

  bool take_close(std::string_view close) {
    const char sign = peek() == '-' || (peek() == '+' && close != "}}") ? peek() : '\0';
    const std::size_t signs = sign != '\0' ? 1 : 0;
    if (!rest_.substr(signs).starts_with(close)) return false;
    take(signs + close.size());
    if (sign == '-') skip_space();
    if (sign == '\0' && close != "}}" && peek() == '\n') take(1);
    return true;
  }

  void read_tag(bool prints) {
    add(prints ? Kind::open_print : Kind::open_statement, "");
    const char* close = prints ? "}}" : "%}";
    Index braces = 0;
    for (skip_space(); braces > 0 || !take_close(close); skip_space()) {
      if (rest_.empty()) fail(fmt::format("a tag lacks its {}", close));
      braces += peek() == '{' ? 1 : peek() == '}' ? -1 : 0;
      read_word();
    }
    add(Kind::close, close);
  }

  void read_word() {
    if (peek() == '"' || peek() == '\'') return read_string();
    if (is_digit(peek())) return read_number();
    if (is_in_name(peek()))
      return add(Kind::name, take(std::ranges::find_if_not(rest_, is_in_name) - rest_.begin()));
    for (const char* pair : {"==", "!=", "<=", ">=", "//", "**"}) {
      if (rest_.starts_with(pair)) return add(Kind::symbol, take(2));
    }
    if (std::string_view("+-*/%~<>=()[]{},.:|").find(peek()) == kNone) {
      fail(fmt::format("unexpected character '{}'", characters_of(rest_.substr(0, 4)).front()));
    }
    add(Kind::symbol, take(1));
  }

  void read_number() {
    const auto digits_end = [&](std::size_t from) {
      while (is_digit(peek(from))) ++from;
      return from;
    };
    const std::size_t whole = digits_end(0);
    std::size_t end = whole;
    if (peek(end) == '.' && is_digit(peek(end + 1)) && lexemes_.back().text != ".")
      end = digits_end(end + 1);
    const std::size_t exponent = end + (peek(end + 1) == '-' || peek(end + 1) == '+' ? 2 : 1);
    if ((peek(end) == 'e' || peek(end) == 'E') && is_digit(peek(exponent)))
      end = digits_end(exponent);
    const std::string text(take(end));
    if (end > whole)
      return add(Kind::literal, text, Value::real(std::strtod(text.c_str(), nullptr)));
    add(Kind::literal, text, integer_of(text, 10));
  }

  Index integer_of(std::string_view digits, int base) const {
    Index number = 0;
    const auto [end, error] = std::from_chars(digits.begin(), digits.end(), number, base);
    if (error != std::errc() || end != digits.end())
      fail(fmt::format("the number {} is not supported", digits));
    return number;
  }

  void read_string() {
    const char quote = take(1).front();
    std::string text;
    while (peek() != quote) {
      if (rest_.size() < 2) fail("a string is never closed");
      const char letter = take(1).front();
      if (letter == '\\') {
        read_escape(text);
      } else {
        text += letter;
      }
    }
    take(1);
    add(Kind::literal, "a string", text);
  }

  void read_escape(std::string& text) {
    const char letter = peek();
    if (const std::size_t which = std::string_view("nrtbfva\\'\"").find(letter); which != kNone) {
      take(1);
      text += "\n\r\t\b\f\v\a\\'\""[which];
    } else if (const std::size_t width = std::string_view("xuU").find(letter); width != kNone) {
      const Index code_point = integer_of(take(1 + (2U << width)).substr(1), 16);
      if (code_point < 0 || code_point > 0x10ffff || (code_point >= 0xd800 && code_point < 0xe000))
        fail("an escape names no character");
      append_utf8(text, static_cast<std::int32_t>(code_point));
    } else if (letter == '\n') {
      take(1);
    } else if (is_digit(letter) || letter == 'N' || (letter & 0x80) != 0) {
      fail("octal and named escapes are not supported");
    } else {
      text += '\\';
    }
  }

  std::string_view rest_;
  const std::string& name_;
  Index line_ = 1;
  bool at_line_start_ = true;
  std::vector<Lexeme> lexemes_;
};

}  // namespace

std::vector<Lexeme> lex(std::string_view source, const std::string& name) {
  std::string text = replaced(replaced(source, "\r\n", "\n"), "\r", "\n");
  if (text.ends_with('\n')) text.pop_back();
  return Lexer(text, name).run();
}

}  // namespace loramuon::jinja
