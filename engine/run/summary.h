// summary.json: how a run ended.
#pragma once

#include <optional>

#include "data/io/json.h"
#include "engine/run/run_folder.h"
#include "engine/run/score.h"

namespace loramuon {

enum class RunStatus : std::uint8_t { completed, stopped, diverged };

struct ExampleCounts {
  Index cut = 0, skipped = 0;
  Index validation_overlap = 0;  // validation examples that were also trained on
};

struct RunSummary {
  RunStatus status = RunStatus::stopped;
  Index steps = 0, planned_steps = 0, tokens = 0;
  double seconds = 0, tokens_per_second = 0;
  bool stopped_early = false;  // by train.patience
  std::optional<double> initial_val_loss, val_loss, best_val_loss;
  Index best_step = -1;
  std::optional<double> val_score, best_val_score;    // if train.best_by is score
  std::optional<ExampleCounts> examples;              // of a run on examples
  std::optional<Score> initial_score, score;          // which `finetune` adds
  std::optional<double> preference_accuracy, margin;  // under DPO and KTO
  std::optional<double> initial_reward, reward;       // under GRPO
};

const char* name_of(RunStatus status);
Json to_json(const RunSummary& summary);
// Nothing if the run has none yet.
std::optional<RunSummary> read_summary(const RunPaths& run);

}  // namespace loramuon
