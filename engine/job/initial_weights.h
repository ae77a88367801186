#pragma once

#include "engine/job/model_spec.h"
#include "model/model.h"

namespace loramuon {

// The frozen weights, and on request the values that the trainable ones start from.
void load_initial_weights(Device& device, const Model& model, const ModelSpec& spec,
                          bool with_trainable);

}  // namespace loramuon
