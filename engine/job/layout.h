// How one rank's sequences are spread over a device's lanes and over passes.
#pragma once

#include "engine/job/model_spec.h"
#include "kernels/device.h"
#include "model/transformer.h"

namespace loramuon {

struct Layout {
  Index sequences = 0;  // a rank's share of a batch
  Workload workload;
};

Layout choose_layout(const ModelSpec& spec, const Device& device, Purpose purpose, Index sequences);
Layout sampling_layout(const ModelSpec& spec, const Device& device, Index context);

// A portion's share of the tokens, against the others'.
Index weight_of_portion(Index portion, const Workload& workload);

}  // namespace loramuon
