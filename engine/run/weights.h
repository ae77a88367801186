// The trained tensors of a run, by the engine's names.
#pragma once

#include "data/io/safetensors.h"
#include "kernels/device.h"
#include "model/parameter_store.h"

namespace loramuon {

void save_weights(Device& device, const ParameterStore& parameters, const Path& path, Index step);
SafetensorsFile open_weights(const Path& path);
void load_weights(Device& device, const ParameterStore& parameters, const Path& path);

}  // namespace loramuon
