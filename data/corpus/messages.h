#pragma once

#include <optional>

#include "data/corpus/content.h"

namespace loramuon {

bool is_known_role(const std::string& name);
// A number or a boolean is its text, and null is empty.
std::string text_of_field(const Value& value, std::string_view name, Notes& notes);
// Of 0, 1, true or false, as a value or as a cell's text.
std::optional<bool> as_flag(const Value& value);
// Also of yes or no, good or bad, and a thumb up or down.
std::optional<bool> as_verdict(const Value& value);
// Whether it is a list of messages that begins with a prompt, not with an answer.
bool is_whole_conversation(const Value& value);
// A table's cell, and some files, hold a list as its JSON.
Value as_structure(const Value& value, std::string_view name);

// Appends OpenAI's or ShareGPT's turns to the content's conversation. Returns false if one that it
// needs is empty.
bool add_messages(const Value& list, bool are_targets, Content& content);

}  // namespace loramuon
