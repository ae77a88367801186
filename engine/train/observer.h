#pragma once

#include "engine/job/budget.h"

namespace loramuon {

// Is told how a run goes. As it stands it says nothing, as the cells of a sweep want.
class TrainObserver {
 public:
  TrainObserver() = default;
  TrainObserver(const TrainObserver&) = delete;
  TrainObserver& operator=(const TrainObserver&) = delete;
  virtual ~TrainObserver() = default;

  // `resumed_step` is that of the checkpoint, if there was one.
  virtual void on_start(const Budget& /*budget*/, std::optional<Index> /*resumed_step*/) {}
  virtual void on_step(Index /*step*/, double /*loss*/, double /*tokens_per_second*/) {}
  // Step 0 is before training.
  virtual void on_validation(Index /*step*/, double /*loss*/) {}
};

}  // namespace loramuon
