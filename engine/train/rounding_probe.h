#pragma once

#include "engine/job/job.h"
#include "kernels/device.h"

namespace loramuon {

// How far the gradient in the job's precision is from that in fp32, relative to its size, on the
// first tokens of a few examples. A model with extreme outliers in its activations gives a large
// one.
double rounding_error(Job job, Device& device);

}  // namespace loramuon
