// Records of a TensorBoard event file. Scalars need so little of protobuf that it is written here.
#pragma once

#include "data/io/json.h"

namespace loramuon {

std::string tensorboard_header();
// Every number in a line of metrics.jsonl, at that line's step.
std::string tensorboard_event(const Json& line);

}  // namespace loramuon
