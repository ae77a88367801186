#pragma once

#include "engine/job/job.h"
#include "kernels/device.h"

namespace loramuon {

// How far the gradient in the job's precision is from that in fp32, relative to its size: the
// median over the first tokens of a few examples. Extreme outliers in the activations make it
// large.
double rounding_error(Job job, Device& device);

}  // namespace loramuon
