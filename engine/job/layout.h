#pragma once

#include "engine/job/job.h"
#include "model/transformer.h"

namespace loramuon {

// How one rank's sequences are spread over a device's lanes and over passes.
struct Layout {
  Index sequences = 0;
  Workload workload;
};

Layout choose_layout(const ModelSpec& spec, const Device& device, Purpose purpose, Index sequences);

Layout sampling_layout(const ModelSpec& spec, const Device& device, Index context);

// The sequences that make up one portion.
Share portion_of(Index sequences, Index portion, const Workload& workload);

}  // namespace loramuon
