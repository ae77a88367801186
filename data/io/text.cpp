#include "data/io/text.h"

#include <unicode/ucnv.h>
#include <unicode/utf8.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <sstream>

namespace loramuon {
namespace {

using namespace std::string_view_literals;
using Converter = std::unique_ptr<UConverter, void (*)(UConverter*)>;

constexpr Index kTextBlock = Index{1} << 18;

Converter open_converter(const std::string& encoding) {
  UErrorCode status = U_ZERO_ERROR;
  Converter converter(ucnv_open(encoding.c_str(), &status), ucnv_close);
  if (converter) {
    ucnv_setToUCallBack(converter.get(), UCNV_TO_U_CALLBACK_STOP, nullptr, nullptr, nullptr,
                        &status);
  }
  return converter;
}

std::string detect_encoding(std::string_view start, const TextSource& source) {
  for (const std::string_view magic :
       {"\x1f\x8b"sv, "PK\x03\x04"sv, "\x28\xb5\x2f\xfd"sv, "\xfd\x37zXZ"sv, "BZh91AY"sv}) {
    if (start.starts_with(magic)) {
      throw DataError("{} is a compressed binary file, not text: unpack it first", source.name);
    }
  }
  UErrorCode status = U_ZERO_ERROR;
  const char* marked = ucnv_detectUnicodeSignature(
      start.data(), static_cast<std::int32_t>(start.size()), nullptr, &status);
  if (marked != nullptr && std::string_view(marked).starts_with("UTF-") && marked != "UTF-7"sv) {
    return marked;
  }
  if (!source.encoding.empty()) return source.encoding;
  // UTF-16 with no mark: spaces, line ends and Latin letters put zeros in every second byte.
  std::array<std::size_t, 2> zeros{};
  for (std::size_t i = 0; i < start.size(); ++i) zeros[i % 2] += start[i] == '\0' ? 1 : 0;
  for (const std::size_t high : {0, 1}) {
    if (zeros[high] * 20 > start.size() && zeros[1 - high] * 20 < zeros[high]) {
      return high == 1 ? "UTF-16LE" : "UTF-16BE";
    }
  }
  return "UTF-8";
}

// Cleans decoded text and passes it on.
class LineCleaner {
 public:
  LineCleaner(const TextSource& source, const TextSink& sink) : source_(source), sink_(sink) {}

  void add(std::string_view decoded) {
    if (decoded.find('\0') != std::string_view::npos) fail_as_binary();
    if (after_return_ || decoded.find('\r') != std::string_view::npos) {
      for (const char byte : decoded) {
        if (byte != '\n' || !after_return_) pending_ += byte == '\r' ? '\n' : byte;
        after_return_ = byte == '\r';
      }
    } else {
      pending_ += decoded;
    }
    // The last character may be incomplete, so it waits for the next block.
    std::size_t end = pending_.size();
    while (end > 0 && U8_IS_TRAIL(pending_[end - 1])) --end;
    if (end > 0) pass_on(end - 1);
  }
  void finish() { pass_on(pending_.size()); }
  Index line() const { return line_ + std::count(pending_.begin(), pending_.end(), '\n'); }
  [[noreturn]] void fail_as_binary() const {
    throw DataError(
        "{} is a binary file, not text (it holds zero bytes): give a plain text file. Token ids "
        "need the header that `loramuon tokenize` writes",
        source_.name);
  }

 private:
  void pass_on(std::size_t count) {
    std::string_view piece = std::string_view(pending_).substr(0, count);
    if (at_start_ && piece.starts_with("\xef\xbb\xbf")) piece.remove_prefix(3);
    at_start_ = at_start_ && count == 0;
    line_ += std::count(piece.begin(), piece.end(), '\n');
    if (!piece.empty()) sink_(piece);
    pending_.erase(0, count);
  }

  const TextSource& source_;
  const TextSink& sink_;
  std::string pending_;
  Index line_ = 1;
  bool at_start_ = true, after_return_ = false;
};

}  // namespace

void decode_text(std::istream& in, const TextSource& source, const TextSink& sink) {
  std::string block = read_bytes(in, kTextBlock);
  const std::string encoding = detect_encoding(block, source);
  const Converter from = open_converter(encoding);
  const Converter to = open_converter("UTF-8");
  if (!from) {
    throw DataError("'{}' is not a known encoding: try windows-1252, shift_jis or gb18030",
                    encoding);
  }
  LineCleaner cleaner(source, sink);
  std::array<UChar, 1024> pivot{};
  UChar* pivot_read = pivot.data();
  UChar* pivot_written = pivot.data();
  std::string decoded(block.size() + 16, '\0');
  for (bool last = false; !last; block = read_bytes(in, kTextBlock)) {
    last = block.empty();
    const char* next = block.data();
    for (UErrorCode status = U_BUFFER_OVERFLOW_ERROR; status == U_BUFFER_OVERFLOW_ERROR;) {
      status = U_ZERO_ERROR;
      char* written = decoded.data();
      ucnv_convertEx(to.get(), from.get(), &written, decoded.data() + decoded.size(), &next,
                     block.data() + block.size(), pivot.data(), &pivot_read, &pivot_written,
                     pivot.data() + pivot.size(), 0, static_cast<UBool>(last), &status);
      cleaner.add({decoded.data(), written});
      if (status <= U_ZERO_ERROR || status == U_BUFFER_OVERFLOW_ERROR) continue;
      if (encoding == "UTF-8" && block.find('\0') != std::string::npos) cleaner.fail_as_binary();
      throw DataError("{} is not valid {} at line {}: {}", source.name, encoding, cleaner.line(),
                      source.cure);
    }
  }
  cleaner.finish();
}

std::string read_text(const Path& path, Index most_bytes) {
  std::istringstream in(read_file(path, most_bytes));
  std::string text;
  decode_text(in, {path.string()}, [&](std::string_view piece) { text += piece; });
  return text;
}

bool is_known_encoding(const std::string& encoding) { return open_converter(encoding) != nullptr; }

std::int32_t next_code_point(std::string_view text, std::size_t& position) {
  const auto* bytes = reinterpret_cast<const std::uint8_t*>(text.data());
  UChar32 code_point = 0;
  U8_NEXT(bytes, position, text.size(), code_point);  // NOLINT
  return code_point;
}

void append_utf8(std::string& text, std::int32_t code_point) {
  std::array<std::uint8_t, U8_MAX_LENGTH> bytes{};
  int length = 0;
  U8_APPEND_UNSAFE(bytes, length, code_point);  // NOLINT
  text.append(bytes.begin(), bytes.begin() + length);
}

bool is_utf8(std::string_view text) {
  for (std::size_t position = 0; position < text.size();) {
    if (next_code_point(text, position) < 0) return false;
  }
  return true;
}

std::string lower_case(std::string text) {
  for (char& letter : text) {
    if (letter >= 'A' && letter <= 'Z') letter += 'a' - 'A';
  }
  return text;
}

std::size_t find_text(std::string_view text, std::string_view part) {
  if (part.empty() || text.empty()) return text.find(part);
  const void* found = memmem(text.data(), text.size(), part.data(), part.size());
  return found != nullptr ? static_cast<const char*>(found) - text.data() : std::string_view::npos;
}

std::string with_all(std::string_view text, std::string_view from, std::string_view to) {
  std::string result;
  for (std::size_t found = 0; (found = text.find(from)) != std::string_view::npos;
       text.remove_prefix(found + from.size())) {
    result.append(text.substr(0, found)).append(to);
  }
  return result.append(text);
}

std::string printable(std::string_view text) {
  std::string shown;
  for (std::size_t begin = 0, end = 0; begin < text.size(); begin = end) {
    const std::int32_t code_point = next_code_point(text, end);
    const bool is_control = code_point < 0x20 || (code_point >= 0x7f && code_point < 0xa0);
    if (is_control && code_point != '\n' && code_point != '\t') {
      shown += fmt::format("\\x{:02x}", static_cast<unsigned char>(text[end - 1]));
    } else {
      shown += text.substr(begin, end - begin);
    }
  }
  return shown;
}

std::string shell_word(const std::string& word) {
  const auto is_plain = [](char letter) {
    return std::isalnum(static_cast<unsigned char>(letter)) != 0 ||
           std::string_view("-_./=@:,+").find(letter) != std::string_view::npos;
  };
  if (!word.empty() && std::ranges::all_of(word, is_plain)) return word;
  std::string quoted = "'";
  for (const char letter : word) quoted += letter == '\'' ? R"('\'')" : std::string(1, letter);
  return quoted + "'";
}

std::string quoted_list(const std::vector<std::string>& names) {
  constexpr std::size_t kMostNames = 30;
  std::string list;
  for (std::size_t i = 0; i < std::min(names.size(), kMostNames); ++i)
    list += fmt::format("{}\"{:.60}\"", i == 0 ? "" : ", ", names[i]);
  return names.size() > kMostNames ? list + " and more" : list;
}

}  // namespace loramuon
