// The files of a run; docs/files.md describes them.
#pragma once

#include "data/io/files.h"

namespace loramuon {

// Of the weights, the checkpoints and summary.json.
constexpr Index kResultFormat = 1;

struct RunPaths {
  Path folder;

  Path manifest() const { return folder / "run.json"; }
  Path config() const { return folder / "config.json"; }
  Path tokenizer() const { return folder / "tokenizer.json"; }
  Path metrics() const { return folder / "metrics.jsonl"; }
  Path summary() const { return folder / "summary.json"; }
  Path answers() const { return folder / "answers.json"; }
  Path task() const { return folder / "task.json"; }
  Path seen_examples() const { return folder / "seen.bin"; }
  Path reference() const { return folder / "reference.safetensors"; }
  Path rollouts() const { return folder / "rollouts.json"; }
  Path model() const { return folder / "model.safetensors"; }
  Path best_model() const { return folder / "best.safetensors"; }
  // The best that the last checkpoint knows, while there is a newer one.
  Path previous_best_model() const { return folder / "best.previous.safetensors"; }
  Path frozen_base() const { return folder / "base.safetensors"; }
  Path end_tokens() const { return folder / "generation_config.json"; }
  Path checkpoint() const { return folder / "checkpoint.safetensors"; }
  Path previous_checkpoint() const { return folder / "checkpoint.previous.safetensors"; }
};

// Creates the folder and keeps other processes out of it for as long as the result lives.
std::unique_ptr<File> lock_folder(const Path& folder);

}  // namespace loramuon
