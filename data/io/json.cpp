#include "data/io/json.h"

#include <set>
#include <sstream>

#include "data/io/text.h"

namespace loramuon {
namespace {

// Finds what the library's parser lets through, and knows where in the text it is.
class JsonChecker final : public nlohmann::json_sax<Json> {
 public:
  JsonChecker(std::string_view text, const std::string& name, Index first_line)
      : text_(text), name_(name), first_line_(first_line), in_(std::string(text)) {}

  void check() { Json::sax_parse(in_, this, Json::input_format_t::json, true, true); }

  bool null() override { return true; }
  bool boolean(bool /*value*/) override { return true; }
  bool number_integer(number_integer_t /*value*/) override { return true; }
  bool number_unsigned(number_unsigned_t /*value*/) override { return true; }
  bool number_float(number_float_t /*value*/, const string_t& /*text*/) override { return true; }
  bool string(string_t& /*value*/) override { return true; }
  bool binary(binary_t& /*value*/) override { return true; }
  bool start_object(std::size_t /*size*/) override { return open(); }
  bool start_array(std::size_t /*size*/) override { return open(); }
  bool end_object() override { return close(); }
  bool end_array() override { return close(); }
  bool key(string_t& name) override {
    if (!keys_.back().insert(name).second) {
      fail(in_.tellg(), fmt::format("duplicate key \"{}\": keep one", name));
    }
    return true;
  }
  bool parse_error(std::size_t position, const std::string& /*token*/,
                   const Json::exception& error) override {
    constexpr std::size_t kLongestReason = 200;
    const std::string_view read = text_.substr(0, position);
    if (read.ends_with('}') || read.ends_with(']')) {
      const std::size_t before = read.substr(0, read.size() - 1).find_last_not_of(" \t\n");
      if (before != std::string_view::npos && read[before] == ',') {
        fail(static_cast<Index>(before) + 1, "invalid JSON: remove the comma after the last item");
      }
    }
    const std::string_view what = error.what();
    const std::size_t dash = what.find(" - ");
    const std::size_t start = dash != std::string_view::npos ? dash + 3 : what.find("] ") + 2;
    fail(static_cast<Index>(position),
         fmt::format("invalid JSON: {}", what.substr(start, kLongestReason)));
  }

 private:
  bool open() {
    if (std::ssize(keys_) == kDeepestJson) {
      fail(in_.tellg(), fmt::format("nesting is deeper than the limit of {}", kDeepestJson));
    }
    keys_.emplace_back();
    return true;
  }
  bool close() {
    keys_.pop_back();
    return true;
  }
  // `consumed` counts the bytes read, the offending one included.
  [[noreturn]] void fail(Index consumed, const std::string& reason) const {
    const std::string_view before = text_.substr(0, std::max<Index>(consumed - 1, 0));
    const Index line = first_line_ + std::count(before.begin(), before.end(), '\n');
    const std::size_t column = before.size() - (before.rfind('\n') + 1) + 1;
    throw DataError("{}: line {}, column {}: {}", name_, line, column, reason);
  }

  std::string_view text_;
  const std::string& name_;
  Index first_line_;
  std::istringstream in_;
  std::vector<std::set<std::string>> keys_;
};

}  // namespace

Json parse_json(std::string_view text, const std::string& name, Index first_line) {
  JsonChecker(text, name, first_line).check();
  return Json::parse(text, nullptr, true, true);
}

Json read_json(const Path& path, Index most_bytes) {
  const std::string text = read_text(path, most_bytes);
  if (text.empty()) throw DataError("{} is empty: it must hold a JSON object", path.string());
  Json value = parse_json(text, path.string());
  if (!value.is_object()) throw DataError("{} must hold a JSON object, in braces", path.string());
  return value;
}

Json read_json_if_present(const Path& path) { return exists(path) ? read_json(path) : Json(); }

std::string to_text(const Json& value, int indent) {
  return value.dump(indent, ' ', false, Json::error_handler_t::replace);
}

void write_json(const Path& path, const Json& value) { write_file(path, to_text(value, 2) + "\n"); }

const Json& member(const Json& object, const std::string& key) {
  static const Json missing;
  const auto found = object.find(key);
  return found != object.end() ? *found : missing;
}

void require_format(Index found, Index newest, const std::string& name) {
  if (found < 1) throw DataError("{} has no format version: loramuon did not write it", name);
  if (found > newest) {
    throw DataError("{} has format version {}, and this release reads up to {}: upgrade loramuon",
                    name, found, newest);
  }
}

}  // namespace loramuon
