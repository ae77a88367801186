// Takes sequences through a model, with no trainer.
#pragma once

#include "kernels/placed.h"
#include "model/session.h"

namespace loramuon {

// A model with gradients, and a session for it.
class PlacedModel {
 public:
  PlacedModel(Device& device, const Architecture& shape, const Adapters& adapters,
              const Workload& workload, const Holder& holder = {})
      : device_(device),
        model_(device, shape, adapters, 1, holder),
        session_(device, *model_, workload) {
    session_->start(device);
  }

  const Model& operator*() const { return *model_; }
  const Model* operator->() const { return &*model_; }

  // Returns the summed loss.
  double add_gradients(const std::vector<SequenceView>& sequences, Scalar weights = 1,
                       std::uint64_t seed = 0) const {
    double total = 0;
    std::vector<MicroBatchPlan> plans;
    plan_micro_batches(plans, sequences, session_->workload().limits);
    for (const MicroBatchPlan& plan : plans) {
      std::vector<std::int32_t> words(MicroBatch::words_of(plan.shape));
      write_micro_batch(words, plan, seed);
      MicroBatch batch = session_->upload(device_, 0, words, plan.shape);
      batch.first = &plan == &plans.front();
      batch.last = &plan == &plans.back();
      const Tensor losses =
          session_->accumulate_gradients(device_, 0, batch, weights, [](Index /*block*/) {});
      for (const float loss : device_.read(losses)) total += loss;
    }
    return total;
  }

 private:
  Device& device_;
  Placed<Model> model_;
  Placed<Session> session_;
};

}  // namespace loramuon
