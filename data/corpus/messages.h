#pragma once

#include "data/corpus/content.h"

namespace loramuon {

// By a name in any letter case. Undefined if it is missing.
const Value& field_of(const Value& fields, std::string_view name);
// A number or a boolean is its text, and null is empty.
std::string text_of_field(const Value& value, std::string_view name, Content& content);
// A table's cell, and some files, hold a list as its JSON.
Value as_structure(const Value& value, std::string_view name);

// Appends OpenAI's or ShareGPT's turns to the content's conversation. Returns false if one that it
// needs is empty.
bool add_messages(const Value& list, bool are_targets, Content& content);

}  // namespace loramuon
