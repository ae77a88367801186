// Jinja's filters and tests.
#pragma once

#include "data/chat/jinja_arguments.h"

namespace loramuon::jinja {

Value apply_filter(const std::string& name, const Value& value, const CallArguments& arguments);
bool apply_test(const std::string& name, const Value& value, const CallArguments& arguments);

}  // namespace loramuon::jinja
