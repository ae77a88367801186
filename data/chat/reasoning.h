// The reasoning that some models write before an answer, between <think> and </think>.
#pragma once

#include "data/chat/value.h"

namespace loramuon {

// From a field of the message, or else from the start of its content. Empty if it has none.
std::string reasoning_of(const Value& message);
// What follows any reasoning.
std::string_view without_reasoning(std::string_view text);
bool is_reasoning_field(std::string_view name);
bool is_reasoning_tag(std::string_view text);

// What a model must write after `prompt` to give `message`. `stored` is how the template writes
// that message into a finished conversation, where many leave the reasoning out.
std::string as_generated(std::string_view prompt, std::string_view stored, const Value& message);

}  // namespace loramuon
