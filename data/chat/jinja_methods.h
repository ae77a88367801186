#pragma once

#include "data/chat/jinja_arguments.h"

namespace loramuon::jinja {

// Python's methods of strings and mappings.
Value call_method(const Value& object, const std::string& name, const CallArguments& arguments);

}  // namespace loramuon::jinja
