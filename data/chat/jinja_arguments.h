#pragma once

#include <algorithm>

#include "data/chat/value.h"

namespace loramuon::jinja {

// Of a call, a filter or a test.
struct CallArguments {
  Value::Items positional;
  Value keywords = Value::dict({}, {});

  // By place or by name.
  Value get(std::size_t place, std::string_view name, const Value& otherwise = {}) const {
    if (place < positional.size()) return positional[place];
    return keywords.get(name).is(Value::Kind::undefined) ? otherwise : keywords.get(name);
  }

  // Refuses any argument but these, so that none is ignored.
  void allow(std::string_view function, std::initializer_list<std::string_view> names) const {
    const auto is_known = [&](const Value& key) {
      return std::ranges::find(names, key.text()) != names.end();
    };
    if (positional.size() > names.size() || !std::ranges::all_of(keywords.keys(), is_known)) {
      throw ValueError("these arguments of {} are not supported", function);
    }
  }
};

}  // namespace loramuon::jinja
