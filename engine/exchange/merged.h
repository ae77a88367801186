#pragma once

#include "engine/exchange/trained_model.h"

namespace loramuon {

// A whole Hugging Face model folder, with the adapters added into their matrices.
void export_merged(const TrainedModel& model, const Path& folder, DType type);

}  // namespace loramuon
