// Apache Parquet files. The numbers of Thrift fields in this folder are those of parquet.thrift.
#pragma once

#include <functional>
#include <istream>

#include "data/chat/value.h"

namespace loramuon {

// `start` is the beginning of a file.
bool is_parquet(std::string_view start);

// Hands over each row as a dict, with its number from 1. `name` is for messages.
void read_parquet(std::istream& file, const std::string& name,
                  const std::function<void(const Value& row, Index number)>& sink);

}  // namespace loramuon
