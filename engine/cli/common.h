#pragma once

#include "engine/cli/commands.h"
#include "engine/config/parser.h"
#include "engine/job/job.h"

namespace loramuon {

// `run` is the folder that the config may be resuming.
Config load_config(const Invocation& call, const Path& run = {});

// On standard output, from the leader: one JSON object with --json, otherwise indented lines.
void print_result(const Invocation& call, const Json& result);

// Generated text as it comes, unless --json is to have the output.
void stream_text(const Invocation& call, std::string_view text);

}  // namespace loramuon
