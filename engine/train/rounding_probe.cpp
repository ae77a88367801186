#include "engine/train/rounding_probe.h"

#include <cmath>

#include "engine/job/feeder.h"
#include "engine/job/frozen_weights.h"
#include "engine/job/initial_weights.h"
#include "engine/job/workloads.h"
#include "kernels/placed.h"

namespace loramuon {
namespace {

// About `tokens` in all. Each keeps its end, where the targets are, and its first token, which
// often carries the largest activations.
Dataset short_sample(const Dataset& data, Index tokens, bool has_answers) {
  constexpr Index kExamples = 2;
  Dataset sample;
  Example example;
  for (Index i = 0; i < std::min(kExamples, data.rows()); ++i) {
    data.read(data.row(i * data.rows() / kExamples), example);
    const Index end =
        example.last_answer().data() + example.last_answer().size() - example.ids.data();
    const Index begin = std::max<Index>(end - tokens / kExamples, 1);
    Example part{{example.ids.front()}, {0}};
    part.ids.insert(part.ids.end(), example.ids.begin() + begin, example.ids.begin() + end);
    part.targets.insert(part.targets.end(), example.targets.begin() + begin,
                        example.targets.begin() + end);
    if (!has_answers) std::fill(part.targets.begin() + 1, part.targets.end(), 1);
    sample.add(part);
  }
  return sample;
}

std::vector<float> gradient_on(const Dataset& sample, const Model& model, const Workload& workload,
                               Device& device) {
  const Placed<Session> session(device, model, workload);
  session->start(device);
  Feeder feeder(*session, 0, 1);
  Batch batch;
  for (Index i = 0; i < sample.rows(); ++i) batch.add(sample, sample.row(i));
  feeder.load(batch);
  TokenList staging(feeder.staging_words());
  device.zero(model.parameters().gradients(0));
  feeder.for_each_micro_batch(device, staging, 0, [&](const WorkItem& item) {
    session->accumulate_gradients(item.device, item.worker, item.batch, 1, [](Index /*block*/) {});
  });
  return device.read(model.parameters().gradients(0));
}

}  // namespace

double rounding_error(Job job, Device& device) {
  constexpr Index kTokens = 96;
  const Dataset sample =
      short_sample(job.data->train, kTokens, job.config.objective.name != ObjectiveName::grpo);
  job.config.objective = {};
  job.data_shape = sample.shape();
  job.tuning.max_parameters_for_workers = 0;  // for one shard
  Workload workload = choose_workload(job, device, Purpose::train, sample.rows());
  workload.packs_weights = false;
  const Placed<Model> model(device, job.architecture, job.adapters, 1, frozen_holder(job, device));
  load_initial_weights(device, *model, job, true);

  const std::vector<float> rounded = gradient_on(sample, *model, workload, device);
  workload.precision = Precision::fp32;
  const std::vector<float> exact = gradient_on(sample, *model, workload, device);
  double error = 0;
  double size = 0;
  for (std::size_t i = 0; i < exact.size(); ++i) {
    error += std::pow(rounded[i] - exact[i], 2);
    size += std::pow(exact[i], 2);
  }
  return std::sqrt(error / size);
}

}  // namespace loramuon
