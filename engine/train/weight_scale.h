#pragma once

#include "engine/job/model_spec.h"

namespace loramuon {

// How much the base model's block matrices magnify an input: the root mean square of their rows'
// norms. It is the median over the matrices of a few blocks, without those of experts.
double weight_scale(const ModelSpec& spec);

}  // namespace loramuon
