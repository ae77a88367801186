// Takes sequences through a model, with no trainer.
#pragma once

#include "model/transformer.h"

namespace loramuon {

// Returns the summed loss.
inline double add_gradients(Device& device, const Transformer& model,
                            const std::vector<SequenceView>& sequences, const PassLimits& limits,
                            float loss_scale = 1, std::uint64_t seed = 0) {
  const Memory memory = device.allocate(4 * Batch::kWordsPerRow * limits.rows);
  double total = 0;
  std::vector<PassPlan> plans;
  plan_passes(plans, sequences, limits);
  for (const PassPlan& plan : plans) {
    std::vector<std::int32_t> words(Batch::words_of(plan.shape));
    write_pass(words, plan, seed);
    const Tensor inputs = Tensor::dense(reinterpret_cast<std::uintptr_t>(memory.get()), 1,
                                        std::ssize(words), 1, DType::i32);
    device.write(inputs, words);
    Batch batch(inputs, plan.shape);
    batch.first = &plan == &plans.front();
    batch.last = &plan == &plans.back();
    const Tensor losses =
        model.accumulate_gradients(device, 0, batch, loss_scale, [](Index /*block*/) {});
    for (const float loss : device.read(losses)) total += loss;
  }
  return total;
}

}  // namespace loramuon
