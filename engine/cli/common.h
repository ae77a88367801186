#pragma once

#include "engine/cli/commands.h"
#include "engine/config/parser.h"
#include "engine/job/job.h"

namespace loramuon {

Config load_config(const Invocation& call);

// On standard output, from the leader: one JSON object with --json, otherwise indented lines.
void print_result(const Invocation& call, const Json& result);

}  // namespace loramuon
