#include "data/xlsx/number_format.h"

#include <algorithm>
#include <array>
#include <chrono>
#include <cmath>
#include <map>

#include "data/chat/python_text.h"
#include "data/io/text.h"

namespace loramuon {
namespace {

using FormatToken = NumberFormat::Token;
using FormatSection = NumberFormat::Section;

constexpr char kGeneral = 'G', kMinutes = 'n', kElapsed = '[', kHalfOfDay = 'a', kExponent = 'E';

// Takes one token from the front.
FormatToken take_format_token(std::string_view& format) {
  const auto take = [&](std::size_t count) {
    std::string taken(format.substr(0, count));
    format.remove_prefix(taken.size());
    return taken;
  };
  const auto take_character = [&] {
    std::size_t end = 0;
    if (!format.empty()) next_code_point(format, end);
    return take(end);
  };
  const auto take_until = [&](char close) {
    take(1);
    std::string inside = take(format.find(close));
    take(1);
    return inside;
  };
  const std::string lower = lower_case(std::string(format));
  const char first = lower.front();
  if (lower.starts_with("general") || first == '@') return {kGeneral, take(first == '@' ? 1 : 7)};
  if (lower.starts_with("am/pm")) return {kHalfOfDay, take(5)};
  if (lower.starts_with("a/p")) return {kHalfOfDay, take(3)};
  if (lower.starts_with("e+") || lower.starts_with("e-")) return {kExponent, take(2)};
  if (std::string_view("ymdhs").find(first) != std::string_view::npos)
    return {first, take(lower.find_first_not_of(first))};
  if (std::string_view("0#?.,%;/").find(first) != std::string_view::npos) return {first, take(1)};
  if (first == '"') return {0, take_until('"')};
  if (first == '[') {  // [h], a currency such as [$€-407], a colour or a condition
    const std::string inside = take_until(']');
    if (inside.starts_with('$')) return {0, inside.substr(1, inside.find('-') - 1)};
    const bool is_unit = !inside.empty() && inside.find_first_not_of("hmsHMS") == std::string::npos;
    return is_unit ? FormatToken{kElapsed, lower_case(inside)} : FormatToken();
  }
  if (first != '\\' && first != '_' && first != '*') return {0, take_character()};
  take(1);
  const std::string next = take_character();
  return {0, first == '\\' ? next : first == '_' ? " " : ""};  // the last two only make room
}

bool is_among(const FormatToken& token, std::string_view codes) {
  return codes.find(token.code) != std::string_view::npos;
}

Index count_codes(std::span<const FormatToken> tokens, std::string_view codes) {
  return std::ranges::count_if(tokens,
                               [&](const FormatToken& token) { return is_among(token, codes); });
}

// "m" means minutes after hours or before seconds, and else the month.
void tell_minutes(FormatSection& section) {
  FormatToken* before = nullptr;
  for (FormatToken& token : section) {
    if (!is_among(token, "ymdhs[")) continue;
    if (before != nullptr && token.code == 'm' && is_among(*before, "h[")) token.code = kMinutes;
    if (before != nullptr && token.code == 's' && before->code == 'm') before->code = kMinutes;
    before = &token;
  }
}

// A spreadsheet keeps 15 digits.
std::string general_number(double number) { return fmt::format("{:.15G}", number + 0.0); }

// Rounded half up from those 15 digits, so that 2.675 gives 2.68.
std::string fixed_number(double number, Index decimals) {
  const double scaled = number * std::pow(10, decimals);
  if (!(scaled < 1e15)) return fmt::format("{:.{}f}", number, decimals);
  const double rounded = scaled < 0.1 ? 0 : std::round(std::stod(general_number(scaled)));
  return fmt::format("{:.{}f}", rounded / std::pow(10, decimals), decimals);
}

std::string name_or_number(Index number, std::size_t letters, std::string_view name) {
  if (letters <= 2) return fmt::format("{:0{}}", number, letters);
  return std::string(name.substr(0, letters == 3 ? 3 : letters == 4 ? name.size() : 1));
}

std::string show_date(const FormatSection& section, double serial, bool counts_from_1904) {
  constexpr std::array kMonths = {"January",   "February", "March",    "April",
                                  "May",       "June",     "July",     "August",
                                  "September", "October",  "November", "December"};
  constexpr std::array kDays = {"Sunday",   "Monday", "Tuesday", "Wednesday",
                                "Thursday", "Friday", "Saturday"};
  const Index milliseconds = std::llround(serial * 86400000);
  const Index seconds = milliseconds / 1000;
  // Spreadsheets count a 29 February 1900, which never was.
  const Index day_of_1970 = counts_from_1904 ? 24107 : serial < 60 ? 25568 : 25569;
  const std::chrono::sys_days day(std::chrono::days(seconds / 86400 - day_of_1970));
  const std::chrono::year_month_day date(day);
  const unsigned month(date.month());
  const Index hour = seconds / 3600 % 24;
  std::string fraction = fmt::format("{:03}", milliseconds % 1000);
  std::string shown;
  for (const auto& [code, text] : section) {
    const std::size_t letters = text.size();
    const auto number = [&](Index value) {
      return name_or_number(value, std::min<std::size_t>(letters, 2), "");
    };
    if (code == 'y')
      shown += number(static_cast<int>(date.year()) % (letters > 2 ? 10000 : 100));
    else if (code == 'm')
      shown += name_or_number(month, letters, kMonths.at(month - 1));
    else if (code == 'd')
      shown += name_or_number(static_cast<unsigned>(date.day()), letters,
                              kDays.at(std::chrono::weekday(day).c_encoding()));
    else if (code == 'h')
      shown += number(count_codes(section, "a") > 0 ? (hour + 11) % 12 + 1 : hour);
    else if (code == kMinutes)
      shown += number(seconds / 60 % 60);
    else if (code == 's')
      shown += number(seconds % 60);
    else if (code == kElapsed)
      shown += number(seconds / (text[0] == 'h' ? 3600 : text[0] == 'm' ? 60 : 1));
    else if (code == kHalfOfDay)
      shown += hour < 12 ? text.substr(0, letters / 2) : text.substr(letters / 2 + 1);
    else if (code == '0')
      shown += std::exchange(fraction, fraction.substr(1) + '0').front();
    else
      shown += text;
  }
  return shown;
}

// The digits fill the places from the right, and the first place takes all that are left.
std::string show_whole_part(std::span<const FormatToken> tokens, std::string digits,
                            bool has_groups) {
  Index places = count_codes(tokens, "0#?");
  if (digits == "0") digits.clear();
  std::string shown;
  Index written = 0;
  const auto write = [&](char digit) {
    if (has_groups && written > 0 && written % 3 == 0) shown.insert(0, 1, ',');
    shown.insert(0, 1, digit);
    ++written;
  };
  const auto write_digits = [&](std::size_t most) {
    for (; most > 0 && !digits.empty(); --most, digits.pop_back()) write(digits.back());
  };
  if (places == 0) write_digits(digits.size());
  for (auto token = tokens.rbegin(); token != tokens.rend(); ++token) {
    if (!is_among(*token, "0#?,")) shown.insert(0, token->text);
    if (!is_among(*token, "0#?")) continue;
    if (digits.empty() && token->code == '0') write('0');
    write_digits(--places == 0 ? digits.size() : 1);
  }
  return shown;
}

// From the point on. Zeros at the end show only in the places that say 0.
std::string show_decimals(std::span<const FormatToken> tokens, std::string_view digits) {
  std::string shown;
  for (const FormatToken& token : tokens) {
    if (!is_among(token, "0#?,")) shown += token.text;
    if (!is_among(token, "0#?")) continue;
    if (token.code == '0' || digits.find_first_not_of('0') != std::string_view::npos)
      shown += digits.front();
    digits.remove_prefix(1);
  }
  return shown == "." ? "" : shown;
}

std::string show_fixed(std::span<const FormatToken> tokens, double number) {
  // A comma between places groups the thousands. One after the last place divides by a thousand.
  bool has_groups = false;
  for (std::size_t i = 1; i < tokens.size(); ++i) {
    if (tokens[i].code != ',' || !is_among(tokens[i - 1], "0#?,")) continue;
    if (count_codes(tokens.subspan(i), "0#?") > 0)
      has_groups = true;
    else
      number /= 1000;
  }
  const auto point = std::ranges::find(tokens, '.', &FormatToken::code);
  const std::span decimals(point, tokens.end());
  const std::string digits = fixed_number(number, count_codes(decimals, "0#?"));
  const std::size_t whole = digits.find('.');
  return show_whole_part({tokens.begin(), point}, digits.substr(0, whole), has_groups) +
         show_decimals(decimals, digits.substr(whole + 1));
}

std::string show_scientific(std::span<const FormatToken> tokens, std::size_t mark, double number) {
  const auto mantissa = tokens.first(mark);
  const auto point = std::ranges::find(mantissa, '.', &FormatToken::code);
  const std::string digits =
      fmt::format("{:.{}e}", number, count_codes({point, mantissa.end()}, "0#?"));
  const int exponent = std::stoi(digits.substr(digits.find('e') + 1));
  const char* sign = exponent < 0 ? "-" : tokens[mark].text.ends_with('+') ? "+" : "";
  return show_fixed(mantissa, std::stod(digits.substr(0, digits.find('e')))) +
         tokens[mark].text.front() + sign +
         show_fixed(tokens.subspan(mark + 1), std::abs(exponent));
}

// `number` is not negative.
std::string show_number(const FormatSection& section, double number) {
  if (count_codes(section, "G") > 0) {
    std::string shown;
    for (const auto& [code, text] : section)
      shown += code == kGeneral ? general_number(number) : text;
    return shown;
  }
  if (count_codes(section, "0#?") == 0) return show_whole_part(section, "", false);
  if (count_codes(section, "/") > 0 && count_codes(section, "?") > 0)
    return general_number(number);  // a fraction
  if (count_codes(section, "%") > 0) number *= 100;
  const auto mark = std::ranges::find(section, kExponent, &FormatToken::code);
  return mark == section.end() ? show_fixed(section, number)
                               : show_scientific(section, mark - section.begin(), number);
}

}  // namespace

std::string builtin_number_format(Index id) {
  static const std::map<Index, std::string> formats = {{1, "0"},
                                                       {2, "0.00"},
                                                       {3, "#,##0"},
                                                       {4, "#,##0.00"},
                                                       {5, "$#,##0;($#,##0)"},
                                                       {6, "$#,##0;($#,##0)"},
                                                       {7, "$#,##0.00;($#,##0.00)"},
                                                       {8, "$#,##0.00;($#,##0.00)"},
                                                       {9, "0%"},
                                                       {10, "0.00%"},
                                                       {11, "0.00E+00"},
                                                       {14, "yyyy-mm-dd"},
                                                       {15, "d-mmm-yy"},
                                                       {16, "d-mmm"},
                                                       {17, "mmm-yy"},
                                                       {18, "h:mm AM/PM"},
                                                       {19, "h:mm:ss AM/PM"},
                                                       {20, "h:mm"},
                                                       {21, "h:mm:ss"},
                                                       {22, "yyyy-mm-dd h:mm"},
                                                       {37, "#,##0;(#,##0)"},
                                                       {38, "#,##0;(#,##0)"},
                                                       {39, "#,##0.00;(#,##0.00)"},
                                                       {40, "#,##0.00;(#,##0.00)"},
                                                       {45, "mm:ss"},
                                                       {46, "[h]:mm:ss"},
                                                       {47, "mm:ss.0"},
                                                       {48, "0.0E+0"}};
  const bool is_east_asian_date = (id >= 27 && id <= 36) || (id >= 50 && id <= 58);
  if (is_east_asian_date) return formats.at(id == 32 || id == 33 ? 21 : 14);
  return formats.contains(id) ? formats.at(id) : "";
}

NumberFormat::NumberFormat(std::string_view format) : sections_(1) {
  constexpr std::size_t kLongest = 255;  // as in Excel
  if (format.empty() || format.size() > kLongest) format = "General";
  while (!format.empty()) {
    Token token = take_format_token(format);
    if (token.code == ';')
      sections_.emplace_back();
    else
      sections_.back().push_back(std::move(token));
  }
  // A last section with @ is for text.
  if (sections_.size() > 1 && std::ranges::count(sections_.back(), "@", &Token::text) > 0)
    sections_.pop_back();
  std::ranges::for_each(sections_, tell_minutes);
}

std::string NumberFormat::show(double number, bool counts_from_1904) const {
  constexpr double kLastDay = 2958466, kLargest = 1e300;  // the first is in the year 9999
  const bool has_own_section = number < 0 && sections_.size() > 1;
  const Section& section = sections_[has_own_section                       ? 1
                                     : number == 0 && sections_.size() > 2 ? 2
                                                                           : 0];
  const bool is_date = count_codes(section, "ymndhs[") > 0;
  if (!(std::abs(number) < kLargest) || (is_date && (number < 0 || number >= kLastDay)))
    return general_number(number);
  if (is_date) return std::string(strip(show_date(section, number, counts_from_1904)));
  const std::string shown(strip(show_number(section, std::abs(number))));
  const bool needs_sign =
      number < 0 && !has_own_section && shown.find_first_of("123456789") != std::string::npos;
  return needs_sign ? '-' + shown : shown;
}

}  // namespace loramuon
