// run.json: which job a folder holds.
#pragma once

#include "data/io/json.h"
#include "data/tokenizer/tokenizer_spec.h"
#include "engine/config/config.h"
#include "engine/run/run_folder.h"

namespace loramuon {

struct Fingerprints {
  std::string train, validation;
};

// All that decides what a run trains.
struct RunIdentity {
  Config config;
  TokenizerSpec tokenizer;
  Json base_model;  // its checksum, or null
  Fingerprints data;
};

// Checks that the folder is free, or with `resume` that it holds this job, and changes nothing.
// Returns the job's manifest, which `begin_run` writes with the other files that describe it.
Json admit_job(const RunPaths& run, const RunIdentity& job, bool resume);
void begin_run(const RunPaths& run, const RunIdentity& job, const Json& manifest);

// For a message about a run that cannot be resumed.
std::string how_to_go_on(const RunPaths& run);

Json read_manifest(const RunPaths& run);
TokenizerSpec stored_tokenizer(const RunPaths& run, const Json& manifest);

}  // namespace loramuon
