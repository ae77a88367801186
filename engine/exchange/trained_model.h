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
  const SafetensorsFile* weights;      // a run's, or a checkpoint; null for the base as it is
  const SafetensorsFile* frozen_base;  // in place of the base's weights, if not null
  TokenizerSpec tokenizer;             // its templates as a runtime must apply them
  Index context;                       // the positions that generation may use
  std::string card;                    // the README.md of a Hugging Face folder

  // Throws unless the weights are an adapter over the base; `instead` is the format to suggest.
  const SafetensorsFile& lone_adapter(const char* instead) const;
  // With an adapter on it, a tied head becomes a matrix of its own.
  Architecture merged_architecture() const;
  // A parameter of that architecture, with its adapter added, in the engine's orientation.
  std::vector<float> merged(const Parameter& weight) const;
  // The adapter's factor A [count, rows, rank] of a matrix, or its B transposed [count, rank,
  // cols].
  std::vector<float> factor_a(const Parameter& weight) const;
  std::vector<float> factor_b_transposed(const Parameter& weight) const;
  bool adapts(const Parameter& weight) const;
};

}  // namespace loramuon
