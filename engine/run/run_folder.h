// The files of a run; docs/files.md describes them.
#pragma once

#include "data/io/files.h"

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

}  // namespace loramuon
