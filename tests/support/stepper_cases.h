// A step of the real Stepper, held against the float64 model.
#pragma once

#include <numeric>

#include "engine/config/parser.h"
#include "engine/train/stepper.h"
#include "tests/support/checks.h"
#include "tests/support/packing_cases.h"
#include "tests/support/reference_model.h"

namespace loramuon {

// One step takes the whole batch. With these settings AdamW subtracts the gradient itself.
inline Job job_of_one_step(const Architecture& shape, Index rank, const RandomBatch& batch) {
  Job job{
      {.config = parse_config(
           {{"lora", {{"rank", rank}}},
            {"optimizer",
             {{"name", "adamw"},
              {"lr", 1e8},
              {"embedding_lr", 1e8},
              {"epsilon", 1e8},
              {"beta1", 0},
              {"weight_decay", 0}}},
            {"train", {{"steps", 1}, {"schedule", "constant"}, {"batch_size", batch.ids.size()}}}}),
       .architecture = shape,
       .adapters = tiny_adapters(shape, rank)}};
  if (shape.pretrained()) job.config.model.pretrained = "random weights";
  Splits splits;
  for (std::size_t i = 0; i < batch.ids.size(); ++i)
    splits.train.add({batch.ids[i], batch.targets[i]});
  job.data_shape = splits.train.shape();
  job.data = std::make_shared<Splits>(std::move(splits));
  return job;
}

inline double mean_reference_loss(const Architecture& shape, const ReferenceWeights& weights,
                                  const RandomBatch& batch) {
  double total = 0;
  Index count = 0;
  for (const SequenceView& sequence : batch.views) {
    std::vector<std::int32_t> targets;
    for (std::size_t i = 1; i < sequence.ids.size(); ++i)
      targets.push_back(sequence.targets[i] != 0 ? sequence.ids[i] : -1);
    total +=
        reference_loss(shape, 1, weights, {sequence.ids.begin(), sequence.ids.end() - 1}, targets);
    count += std::ranges::count(sequence.targets, 1);
  }
  return total / static_cast<double>(count);
}

// The relative error of the step's loss, plus that of its gradient's slope along a direction: half
// the gradient's own, which tests its size, and half a random one, which tests what it lacks.
inline double step_error(Device& device, Stepper& stepper, const RandomBatch& batch,
                         Random& random) {
  const Model& model = stepper.model();
  ReferenceWeights weights;
  for (const Parameter& parameter : model.parameters().all()) {
    const double scale =
        parameter.rows == 1
            ? 0.8
            : 1 / std::sqrt(parameter.role == Role::factors ? parameter.rows : parameter.cols);
    const std::vector<float> values = random_values(random, parameter, scale);
    device.write(parameter.value, values);
    weights[parameter.name].assign(values.begin(), values.end());
  }
  stepper.queue(1);
  const double loss = stepper.collect().front().metrics.loss;

  constexpr double kDistance = 1e-7;
  ReferenceWeights ahead = weights;
  ReferenceWeights behind = weights;
  double slope = 0;
  for (const Parameter& parameter : model.parameters().all()) {
    if (parameter.frozen) continue;
    const std::vector<float> after = device.read(parameter.value);
    std::vector<double> gradient = weights[parameter.name];
    for (std::size_t i = 0; i < after.size(); ++i) gradient[i] -= after[i];
    const double size =
        std::sqrt(std::inner_product(gradient.begin(), gradient.end(), gradient.begin(), 0.0));
    const std::vector<float> noise = random.normals(std::ssize(after));
    for (std::size_t i = 0; i < after.size(); ++i) {
      const double direction = gradient[i] / std::max(size, 1e-4) + noise[i] / 2;
      ahead[parameter.name][i] += kDistance * direction;
      behind[parameter.name][i] -= kDistance * direction;
      slope += gradient[i] * direction;
    }
  }
  const double expected = mean_reference_loss(model.architecture(), weights, batch);
  const double expected_slope = (mean_reference_loss(model.architecture(), ahead, batch) -
                                 mean_reference_loss(model.architecture(), behind, batch)) /
                                (2 * kDistance);
  return std::abs(loss / expected - 1) +
         std::abs(slope - expected_slope) / std::max(std::abs(expected_slope), 1.0);
}

// What every real fine-tune meets: padded rows, grouped keys, a prefix that three micro-batches
// share, and a head that works in chunks.
inline void expect_wide_step_to_agree(Device& device) {
  Architecture shape = like_qwen();
  std::tie(shape.vocabulary, shape.d_model, shape.head_size, shape.ffn_dim) =
      std::tuple(50, 512, 16, 256);
  constexpr Index kPrompt = 9, kLength = 28, kEach = 12;
  Random random(1);
  const RandomBatch batch(random, 3 * kEach, kLength, shape.vocabulary, false, kPrompt);
  Job job = job_of_one_step(shape, 16, batch);
  job.config.train.micro_batch_size = kEach;
  ProcessGroup alone;
  Stepper stepper(job, device, alone);

  std::vector<MicroBatchPlan> plans;
  plan_micro_batches(plans, batch.views, stepper.session().workload().limits);
  ASSERT_EQ(plans.size(), 3);
  ASSERT_GT(plans.back().work.targets, job.tuning.min_chunk_targets);
  ASSERT_EQ(plans.back().shape.capacity.prefix, device.is_host() ? kPrompt : 0);
  EXPECT_LT(step_error(device, stepper, batch, random), 1e-4);
}

// A tiny model, with thresholds that it crosses.
inline double tiny_step_error(Device& device, std::uint64_t seed) {
  Random random(seed);
  const std::vector<Architecture> shapes = tiny_shapes();
  const Architecture& shape = shapes.at(seed % shapes.size());
  const Index prompt = random.below(4);
  const Index length = 2 + random.below(shape.learned_positions > 0 ? 4 : 14);
  const RandomBatch batch(random, 1 + random.below(20), length, shape.vocabulary, true, prompt);
  Job job = job_of_one_step(shape, 2 * random.below(2), batch);
  job.config.train.recompute = random.below(4) == 0;
  job.tuning = tiny_tuning(random);
  ProcessGroup alone;
  Stepper stepper(job, device, alone);
  return step_error(device, stepper, batch, random);
}

}  // namespace loramuon
