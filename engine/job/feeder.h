// From a batch of sequences to the passes of a device.
#pragma once

#include "engine/job/device_model.h"

namespace loramuon {

// One pass, and where it runs.
struct LanePass {
  Device& device;
  Index lane;
  Batch batch;
};

class Feeder {
 public:
  Feeder(const DeviceModel& state, Index rank, Index ranks)
      : state_(state), rank_(rank), ranks_(ranks), plans_(state.layout.workload.portions) {}

  // Reads a batch, and keeps this rank's share of its tokens, dealt into portions. Returns the
  // count of the whole batch's targets.
  Index load(const Dataset& data, std::span<const Sequence> batch);
  bool is_empty(Index portion) const { return plans_[portion].empty(); }

  // The host memory that the passes of one batch need until the device has taken them.
  Index staging_words() const;
  // Uploads each pass, and hands it over. A lane that is free takes the next portion.
  void for_each_pass(Device& device, std::span<Token> staging, std::uint64_t seed,
                     Callback<const LanePass&> run);
  PassWork work() const;

 private:
  struct Entry {
    Index example, tokens, owner;
  };
  template <class Weight>
  void deal(Index takers, const Weight& weight_of);

  const DeviceModel& state_;
  Index rank_, ranks_;
  std::vector<std::vector<PassPlan>> plans_;  // by portion
  std::vector<Example> examples_;
  std::vector<Entry> entries_;
  std::vector<Index> loads_;
  std::vector<SequenceView> views_;
};

}  // namespace loramuon
