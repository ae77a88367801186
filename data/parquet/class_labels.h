#pragma once

#include "data/chat/value.h"
#include "data/io/json.h"

namespace loramuon {

// The `datasets` library stores a label as a number, and describes the columns in a file's
// `huggingface` metadata. Returns the features of that description which hold a ClassLabel.
Json class_label_features(std::string_view metadata);

// With each such number replaced by its name. A negative one means that there is no label.
Value with_label_names(const Value& value, const Json& feature);

}  // namespace loramuon
