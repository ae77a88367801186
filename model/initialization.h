#pragma once

#include <functional>

#include "kernels/device.h"
#include "kernels/random.h"
#include "model/parameter_store.h"

namespace loramuon {

// [rows, cols], row-major, with all singular values equal to `scale`. The same on every device.
std::vector<float> random_orthogonal(Random& random, Index rows, Index cols, double scale);

struct Initialization {
  std::uint64_t seed = 0;
  double gauge_scale = 1;  // multiplies A and divides B
  // Over a pretrained base A is zero; this gives the singular values of B for a matrix [out, in].
  std::function<double(Index, Index)> adapter_scale;
};

// Sets all that no pretrained model provides.
void initialize(Device& device, const ParameterStore& parameters, bool pretrained,
                const Initialization& recipe);

}  // namespace loramuon
