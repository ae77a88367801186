#pragma once

#include "engine/run/checkpoint.h"
#include "engine/run/weights.h"

namespace loramuon {

// Keeps best.safetensors in step with the run's position, also when that goes back to a checkpoint.
class BestKeeper {
 public:
  BestKeeper(RunPaths run, Device& device, const ParameterStore& parameters,
             const RunPosition& restored, bool goes_on);

  // The run's last weights need no second file, unless there is an older best to replace.
  void save(Index step, bool is_last);
  void checkpointed();

 private:
  RunPaths run_;
  Device& device_;
  const ParameterStore& parameters_;
  bool checkpoint_knows_it_ = true;
};

}  // namespace loramuon
