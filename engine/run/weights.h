// The trained tensors of a run, by the engine's names.
#pragma once

#include "data/io/safetensors.h"
#include "engine/run/run_folder.h"
#include "kernels/device.h"
#include "model/parameter_store.h"

namespace loramuon {

void save_weights(Device& device, const ParameterStore& parameters, const Path& path, Index step,
                  const Path& backup = {});
SafetensorsFile open_weights(const Path& path);
// Loads the trainable tensors.
void load_weights(Device& device, const ParameterStore& parameters, const Path& path);

struct RunWeights {
  Path file;
  Index step = -1;  // -1 if the file does not say
};

Index step_of(const Path& weights);
// Among the model and the checkpoints, the whole file of the latest step.
RunWeights newest_weights(const RunPaths& run);
// Those of the best validation.
RunWeights best_weights(const RunPaths& run);

}  // namespace loramuon
