#pragma once

#include "engine/infer/saved_model.h"

namespace loramuon {

// Feeds tokens to a model through its key-value cache.
class Generator {
 public:
  // The cache holds `tokens`, or the model's context if that is less.
  Generator(Device& device, const SavedModel& saved, Index tokens = kUsualContext);

  // The logits that follow all tokens so far. Past the capacity, the cache is refilled from the
  // latest half of them, with a warning.
  std::vector<float> feed(const TokenList& tokens);
  // The logits that follow `tokens` alone. What they share with the cache is not computed again.
  std::vector<float> start_from(const TokenList& tokens);

  Index capacity() const { return state_->layout.workload.positions; }

 private:
  static constexpr Index kUsualContext = 8192;

  Tensor next_logits(std::span<const Token> tokens, Index cached);

  Device& device_;
  Placed<DeviceModel> state_;
  TokenList context_;
};

}  // namespace loramuon
