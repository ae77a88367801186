// The type that each frozen matrix is held in.
#pragma once

#include "engine/job/model_spec.h"
#include "kernels/device.h"

namespace loramuon {

Holder frozen_holder(const ModelSpec& spec, const Device& device);

}  // namespace loramuon
