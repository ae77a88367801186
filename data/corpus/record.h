#pragma once

#include <functional>

#include "data/chat/value.h"

namespace loramuon {

// A row of a table, or an object of a JSON file.
struct Record {
  Value fields;  // a dict
  Index line = 0;
  bool had_lone_surrogate = false;
  Value as_written;  // of a row in which a cell says NaN, where `fields` has null
};

using RecordSink = std::function<void(const Record&)>;

}  // namespace loramuon
