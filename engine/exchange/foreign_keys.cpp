#include "engine/exchange/foreign_keys.h"

#include <sstream>

#include "data/io/log.h"

namespace loramuon {
namespace {

bool is_among(const std::string& key, std::string_view known) {
  std::istringstream names{std::string(known)};
  for (std::string name; names >> name;) {
    if (key == name || (name.starts_with('*') && key.ends_with(name.substr(1))) ||
        (name.ends_with('*') && key.starts_with(name.substr(0, name.size() - 1))))
      return true;
  }
  return false;
}

}  // namespace

bool is_set(const Json& value) { return !value.empty() && value != false && value != "none"; }

void warn_of_unknown_keys(const Json& settings, std::string_view known, const std::string& file) {
  for (const auto& [key, value] : settings.items()) {
    if (is_set(value) && !is_among(key, known)) {
      warn_once("{}: {} = {:.80} is unknown and ignored: results may differ from other tools'",
                file, key, to_text(value));
    }
  }
}

}  // namespace loramuon
