#include "data/parquet/column_type.h"

#include <algorithm>
#include <array>
#include <chrono>
#include <cmath>

#include "data/io/text.h"

namespace loramuon {
namespace {

using Meaning = ColumnType::Meaning;

constexpr Index kSecondsInADay = 86400, kNanosecondsInASecond = 1000000000;

// LogicalType is a union: the number of its one field says what the values mean.
void take_logical_type(const Thrift& logical, ColumnType& type) {
  constexpr std::array<std::pair<Index, Meaning>, 12> kFields = {{{1, Meaning::text},
                                                                  {4, Meaning::text},
                                                                  {5, Meaning::decimal},
                                                                  {6, Meaning::date},
                                                                  {7, Meaning::time},
                                                                  {8, Meaning::timestamp},
                                                                  {12, Meaning::text},
                                                                  {13, Meaning::other},
                                                                  {14, Meaning::uuid},
                                                                  {15, Meaning::float16},
                                                                  {17, Meaning::other},
                                                                  {18, Meaning::other}}};
  for (const auto& [field, meaning] : kFields) {
    const Thrift details = logical[field];
    if (!details.exists()) continue;
    type.meaning = meaning;
    if (meaning == Meaning::decimal) type.scale = details[1].integer();
    if (meaning != Meaning::time && meaning != Meaning::timestamp) continue;
    type.is_utc = details[1].truth();
    type.scale = details[2][1].exists() ? 3 : details[2][2].exists() ? 6 : 9;
  }
  if (logical[10].exists() && !logical[10][2].truth()) type.meaning = Meaning::unsigned_integer;
}

// Older files have only a ConvertedType.
void take_converted_type(Index converted, ColumnType& type) {
  if (converted == 0 || converted == 4 || converted == 19) type.meaning = Meaning::text;
  if (converted == 5) type.meaning = Meaning::decimal;
  if (converted == 6) type.meaning = Meaning::date;
  if (converted >= 7 && converted <= 10) {
    type.meaning = converted <= 8 ? Meaning::time : Meaning::timestamp;
    type.scale = converted % 2 == 1 ? 3 : 6;
    type.is_utc = true;
  }
  if (converted >= 11 && converted <= 14) type.meaning = Meaning::unsigned_integer;
  if (converted == 20 || converted == 21) type.meaning = Meaning::other;
}

// The quotient rounded down, and a remainder that is never negative.
std::pair<Index, Index> divmod(Index number, Index by) {
  const Index remainder = number % by;
  return remainder < 0 ? std::pair(number / by - 1, remainder + by)
                       : std::pair(number / by, remainder);
}

std::string iso_date(Index days_since_1970) {
  // The calendar repeats every 400 years, and std::chrono ends at the year 32767.
  constexpr Index kDaysIn400Years = 146097;
  const auto [cycles, days] = divmod(days_since_1970, kDaysIn400Years);
  const std::chrono::year_month_day date{std::chrono::sys_days(std::chrono::days(days))};
  return fmt::format("{:04}-{:02}-{:02}", static_cast<int>(date.year()) + 400 * cycles,
                     static_cast<unsigned>(date.month()), static_cast<unsigned>(date.day()));
}

// `ticks` are in 10^-scale seconds, from the start of `day`, which counts from 1970.
std::string iso_moment(Index day, Index ticks, Index scale, bool with_date) {
  const Index ticks_in_a_second = std::llround(std::pow(10, scale));
  const auto [all_seconds, fraction] = divmod(ticks, ticks_in_a_second);
  const auto [days, seconds] = divmod(all_seconds, kSecondsInADay);
  std::string text = fmt::format("{}{:02}:{:02}:{:02}", with_date ? iso_date(day + days) + ' ' : "",
                                 seconds / 3600, seconds / 60 % 60, seconds % 60);
  const Index nanoseconds = fraction * (kNanosecondsInASecond / ticks_in_a_second);
  if (nanoseconds % 1000 != 0) return text + fmt::format(".{:09}", nanoseconds);
  return nanoseconds == 0 ? text : text + fmt::format(".{:06}", nanoseconds / 1000);
}

// `bytes` are a big-endian integer in two's complement, which counts units of 10^-scale.
Value decimal_value(std::string bytes, Index scale) {
  constexpr Index kMostBytes = 32, kMostDigits = 76;
  if (bytes.empty() || std::ssize(bytes) > kMostBytes || scale < 0 || scale > kMostDigits)
    return {};
  const bool is_negative = (bytes.front() & 0x80) != 0;
  std::string digits(kMostDigits + 2, 0);  // the lowest first
  const auto multiply_add = [&](int factor, int carry) {
    for (char& digit : digits) {
      carry += digit * factor;
      digit = static_cast<char>(carry % 10);
      carry /= 10;
    }
  };
  for (const char byte : bytes) multiply_add(256, (is_negative ? ~byte : byte) & 0xff);
  multiply_add(1, is_negative ? 1 : 0);
  while (std::ssize(digits) > scale + 1 && digits.back() == 0) digits.pop_back();
  std::string text = is_negative ? "-" : "";
  for (Index place = std::ssize(digits) - 1; place >= 0; --place) {
    if (place == scale - 1) text += '.';
    text += static_cast<char>('0' + digits[place]);
  }
  return Value::real(std::stod(text), text);
}

Value real_value(double number) {
  if (std::isnan(number)) return Value::none();
  if (std::isinf(number)) return number > 0 ? "inf" : "-inf";
  return Value::real(number);
}

Value uuid_value(std::string_view bytes) {
  std::string text;
  for (std::size_t i = 0; i < bytes.size(); ++i)
    text += fmt::format("{}{:02x}", i >= 4 && i <= 10 && i % 2 == 0 ? "-" : "", bytes[i] & 0xff);
  return text;
}

Value integer_value(std::string_view bytes, const ColumnType& type) {
  const Index number =
      bytes.size() == 4 ? little_endian<std::int32_t>(bytes) : little_endian<Index>(bytes);
  switch (type.meaning) {
    case Meaning::unsigned_integer: {
      const auto whole = little_endian<std::uint64_t>(bytes);
      return whole <= INT64_MAX ? Value(static_cast<Index>(whole))
                                : Value::real(static_cast<double>(whole), std::to_string(whole));
    }
    case Meaning::decimal:
      return decimal_value({bytes.rbegin(), bytes.rend()}, type.scale);
    case Meaning::date:
      return iso_date(number);
    case Meaning::time:
      return iso_moment(0, number, type.scale, false);
    case Meaning::timestamp:
      return iso_moment(0, number, type.scale, true) + (type.is_utc ? "+00:00" : "");
    default:
      return number;
  }
}

Value array_value(std::string_view bytes, const ColumnType& type) {
  if (type.meaning == Meaning::decimal) return decimal_value(std::string(bytes), type.scale);
  if (type.meaning == Meaning::uuid) return uuid_value(bytes);
  if (type.meaning == Meaning::float16)
    return real_value(static_cast<float>(Half{little_endian<std::uint16_t>(bytes)}));
  if (type.meaning == Meaning::other) return {};
  // Older writers do not mark their text as such.
  const bool may_be_text =
      type.meaning == Meaning::text || bytes.find('\0') == std::string_view::npos;
  if (may_be_text && is_utf8(bytes)) return std::string(bytes);
  if (type.meaning == Meaning::text) throw ValueError("a text in it is not UTF-8");
  return {};
}

}  // namespace

ColumnType::ColumnType(const Thrift& element) {
  constexpr std::array<Index, 8> kWidths = {0, 4, 8, 12, 4, 8, 0, 0};
  const Index stored = element[1].integer();
  if (!element[1].exists() || stored < 0 || stored >= std::ssize(kWidths))
    throw ValueError("a column has no known type");
  physical = static_cast<PhysicalType>(stored);
  width = physical == PhysicalType::fixed_byte_array ? element[2].integer() : kWidths.at(stored);
  if (physical == PhysicalType::fixed_byte_array && width < 1)
    throw ValueError("a column has values of {} bytes", width);
  scale = element[7].integer();
  if (element[6].exists()) take_converted_type(element[6].integer(), *this);
  take_logical_type(element[10], *this);
}

Value ColumnType::value_of(std::string_view bytes) const {
  constexpr Index kJulianDayOf1970 = 2440588;
  switch (physical) {
    case PhysicalType::boolean:
      return !bytes.empty();
    case PhysicalType::int32:
    case PhysicalType::int64:
      return integer_value(bytes, *this);
    case PhysicalType::int96: {  // nanoseconds, and a Julian day
      ByteCursor in(bytes);
      const auto nanoseconds = little_endian<Index>(in.take(8));
      return iso_moment(little_endian<std::int32_t>(in.rest()) - kJulianDayOf1970, nanoseconds, 9,
                        true);
    }
    case PhysicalType::float32:
      return real_value(little_endian<float>(bytes));
    case PhysicalType::float64:
      return real_value(little_endian<double>(bytes));
    default:
      return array_value(bytes, *this);
  }
}

}  // namespace loramuon
