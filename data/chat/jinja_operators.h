// What Python's operators do with values.
#pragma once

#include "data/chat/value.h"

namespace loramuon::jinja {

// All but `and` and `or`, which do not always evaluate both sides.
Value apply_operator(std::string_view word, const Value& left, const Value& right);

// object.name, and object[key]. What is missing is undefined.
Value attribute_of(const Value& object, const std::string& name);
Value item_of(const Value& object, const Value& key);
Value slice_of(const Value& object, const Value& start, const Value& stop, const Value& step);
// What a loop goes through.
Value::Items elements_of(const Value& value);

void require_defined(const Value& value);
const std::string& text_of(const Value& value);
Index integer_of(const Value& value);

}  // namespace loramuon::jinja
