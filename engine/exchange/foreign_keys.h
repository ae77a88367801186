// Other tools' config files, whose every key must be honoured, harmless or refused.
#pragma once

#include "data/io/json.h"

namespace loramuon {

// Warns of each key that is set and is none of `known`, which has spaces between its names. A name
// that begins or ends with * stands for all that share the rest.
void warn_of_unknown_keys(const Json& settings, std::string_view known, const std::string& file);

// Anything but null, false, "none" and what is empty.
bool is_set(const Json& value);

}  // namespace loramuon
