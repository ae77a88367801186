// What is tried on a GPU when it is opened, before any job relies on it.
#pragma once

#include "kernels/cuda/context.h"
#include "kernels/device.h"

namespace loramuon::cuda {

// Throws, naming the cause, if the driver cannot run this build's kernels.
void require_runnable_kernels(Device& device, const Context& context);

// Switches the fused attention on if it agrees with the plain path. Otherwise returns how they
// differ.
std::string enable_fused_attention(Device& device, Context& context);

}  // namespace loramuon::cuda
