#pragma once

#include "engine/device_model.h"
#include "engine/run_folder.h"

namespace loramuon {

// A saved model on a device, ready to be evaluated or sampled.
Placed<DeviceModel> place_saved_model(Device& device, const SavedModel& saved, Purpose purpose,
                                      Index sequences);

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

struct Sampling {
  double temperature = 1;  // 0 is greedy
  Index top_k = 0;         // 0 is all
};

// `uniform` is a random number in [0, 1).
Token pick_token(std::span<const float> logits, const Sampling& sampling, double uniform);

}  // namespace loramuon
