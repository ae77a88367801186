#pragma once

#include "data/tokenizer/tokenizer_spec.h"
#include "engine/exchange/base_model.h"

namespace loramuon {

// What an export is made from.
struct TrainedModel {
  const BaseModel& base;
  std::string base_name;  // as other tools should find it
  Architecture architecture;
  Adapters adapters;
  double alpha;
  const SafetensorsFile& weights;      // a run's, or a checkpoint
  const SafetensorsFile* frozen_base;  // in place of the base's weights, if not null
  TokenizerSpec tokenizer;             // its templates as a runtime must apply them
};

}  // namespace loramuon
