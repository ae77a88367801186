// Tools and their calls, in the one shape that llama-server gives a chat template.
#pragma once

#include "data/corpus/content.h"

namespace loramuon {

// [{"type": "function", "function": {"name", "description", "parameters"}}], or none.
Value standard_tools(const Value& tools, Notes& notes);
// [{"type": "function", "function": {"name", "arguments"}, "id"}], with the arguments as an object.
Value standard_calls(const Value& calls);

}  // namespace loramuon
