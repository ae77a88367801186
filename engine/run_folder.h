// The files of a run; docs/files.md describes them.
#pragma once

#include "engine/job.h"
#include "kernels/device.h"

namespace loramuon {

// Of run.json, model.safetensors and the checkpoints.
constexpr Index kRunFormat = 1;

struct RunPaths {
  Path folder;

  Path manifest() const { return folder / "run.json"; }
  Path config() const { return folder / "config.json"; }
  Path tokenizer() const { return folder / "tokenizer.json"; }
  Path metrics() const { return folder / "metrics.jsonl"; }
  Path summary() const { return folder / "summary.json"; }
  Path model() const { return folder / "model.safetensors"; }
  Path best_model() const { return folder / "best.safetensors"; }
  Path checkpoint() const { return folder / "checkpoint.safetensors"; }
  Path previous_checkpoint() const { return folder / "checkpoint.previous.safetensors"; }
};

// Creates the folder and keeps other processes out of it for as long as the result lives.
std::unique_ptr<File> lock_folder(const Path& folder);

// Checks that the folder is free, or with `resume` that it holds this job, and changes nothing.
// Returns the job's manifest, which `begin_run` writes with the other files that describe it.
Json admit_job(const RunPaths& run, const Job& job, bool resume);
void begin_run(const RunPaths& run, const Job& job, const Json& manifest);

// A finished or stopped run, or a pretrained model as it is.
struct SavedModel {
  ModelSpec spec;
  Path weights;  // empty for a pretrained model
};

// `location` is a run folder, a Hugging Face folder or id, or a config that names one.
SavedModel open_saved_model(const std::string& location, const std::vector<std::string>& overrides,
                            bool best);

void save_weights(Device& device, const ParameterStore& parameters, const Path& path, Index step);
SafetensorsFile open_weights(const Path& path);
void load_weights(Device& device, const ParameterStore& parameters, const Path& path);

}  // namespace loramuon
