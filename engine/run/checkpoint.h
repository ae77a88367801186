#pragma once

#include <optional>

#include "data/io/safetensors.h"
#include "engine/run/run_folder.h"
#include "kernels/device.h"

namespace loramuon {

// Where a run stands. Batches are drawn from the seed and the step, so the step is also the data
// position and the random state.
struct RunPosition {
  Index step = 0;
  double seconds = 0, step_seconds = 0;  // in all, and inside steps
  double val_loss = 0, best_val_loss = 0;
  Index val_step = -1, best_step = -1;  // -1 before the first validation
  Index validations_since_best = 0;
  // Older checkpoints lack these.
  double initial_val_loss = -1;
  Index tokens = -1;
  bool has_initial_val_loss = false;
  double preference_accuracy = 0, margin = 0;  // of the latest validation, under DPO and KTO
  double val_score = 0, best_val_score = 0;    // if the best goes by score
};

struct StoredTensor {
  std::string name;
  Tensor tensor;
  Shape shape;  // in the file
};

// Keeps the checkpoint that it replaces as the previous one.
void save_checkpoint(const RunPaths& run, Device& device, const std::vector<StoredTensor>& contents,
                     const RunPosition& position);

// The newest checkpoint that is whole, if there is any. The leader reads it for all ranks.
std::optional<RunPosition> restore_checkpoint(const RunPaths& run, Device& device,
                                              const std::vector<StoredTensor>& contents,
                                              ProcessGroup& processes);

RunPosition read_position(const SafetensorsFile& checkpoint);

void remove_checkpoints(const RunPaths& run);

}  // namespace loramuon
