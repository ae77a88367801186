#pragma once

#include "engine/infer/saved_model.h"

namespace loramuon {

// Feeds tokens to a model through its key-value cache.
class Generator {
 public:
  Generator(Device& device, const SavedModel& saved)
      : device_(device), state_(place_saved_model(device, saved, Purpose::sample, 1)) {}

  // The logits that follow all tokens so far. Past the model's length, the cache is refilled from
  // the latest half of them.
  std::vector<float> feed(const TokenList& tokens);

 private:
  Device& device_;
  Placed<DeviceModel> state_;
  TokenList context_;
};

}  // namespace loramuon
