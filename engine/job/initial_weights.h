#pragma once

#include "engine/job/device_model.h"

namespace loramuon {

// The position tables, the pretrained weights and the initial values of the rest.
void load_initial_weights(Device& device, const DeviceModel& state, const ModelSpec& spec,
                          bool with_trainable);

}  // namespace loramuon
