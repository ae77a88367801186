#pragma once

#include "engine/job/budget.h"
#include "engine/objective/objective.h"

namespace loramuon {

// Is told how a run goes. As it stands it says nothing, as the cells of a sweep want.
class TrainObserver {
 public:
  TrainObserver() = default;
  TrainObserver(const TrainObserver&) = delete;
  TrainObserver& operator=(const TrainObserver&) = delete;
  virtual ~TrainObserver() = default;

  // While the reference of DPO or KTO is computed.
  virtual void on_reference(Index /*done*/, Index /*records*/) {}
  // `resumed_step` is that of the checkpoint, if there was one.
  virtual void on_start(const Budget& /*budget*/, std::optional<Index> /*resumed_step*/) {}
  virtual void on_step(Index /*step*/, const Metrics& /*metrics*/, double /*tokens_per_second*/) {}
  // Step 0 is before training.
  virtual void on_validation(Index /*step*/, const Metrics& /*metrics*/) {}
};

}  // namespace loramuon
