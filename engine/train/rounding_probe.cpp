#include "engine/train/rounding_probe.h"

#include <cmath>

#include "engine/job/feeder.h"
#include "engine/job/frozen_weights.h"
#include "engine/job/initial_weights.h"
#include "engine/job/workloads.h"
#include "kernels/placed.h"

namespace loramuon {
namespace {

constexpr Index kExamples = 3, kTokens = 128;

// Each keeps its beginning as it is: text that starts midway unsettles the first layers, and
// rounding then looks far worse than it is. All tokens are targets, since an answer that the model
// knows already has next to no gradient.
Dataset beginnings_of_examples(const Dataset& data) {
  Dataset sample;
  Example example;
  const Index count = std::min(kExamples, data.rows());
  for (Index i = 0; i < count; ++i) {
    data.read(data.row(i * data.rows() / count), example);
    example.ids.resize(std::min(std::ssize(example.ids), kTokens));
    example.targets.assign(example.ids.size(), 1);
    example.targets.front() = 0;
    sample.add(example);
  }
  return sample;
}

// One for each example.
std::vector<std::vector<float>> gradients_on(const Dataset& sample, const Model& model,
                                             Workload workload, Precision precision,
                                             Device& device) {
  workload.precision = precision;
  const Placed<Session> session(device, model, workload);
  session->start(device);
  Feeder feeder(*session, 0, 1);
  TokenList staging(feeder.staging_words());
  std::vector<std::vector<float>> gradients;
  for (Index i = 0; i < sample.rows(); ++i) {
    Batch batch;
    batch.add(sample, sample.row(i));
    feeder.load(batch);
    device.zero(model.parameters().gradients(0));
    feeder.for_each_micro_batch(device, staging, 0, [&](const WorkItem& item) {
      session->accumulate_gradients(item.device, item.worker, item.batch, 1,
                                    [](Index /*block*/) {});
    });
    gradients.push_back(device.read(model.parameters().gradients(0)));
  }
  return gradients;
}

double relative_distance(const std::vector<float>& rounded, const std::vector<float>& exact) {
  double error = 0;
  double size = 0;
  for (std::size_t i = 0; i < exact.size(); ++i) {
    error += std::pow(rounded[i] - exact[i], 2);
    size += std::pow(exact[i], 2);
  }
  return std::isfinite(error / size) ? std::sqrt(error / size) : INFINITY;
}

}  // namespace

double rounding_error(Job job, Device& device) {
  const Dataset sample = beginnings_of_examples(job.data->train);
  job.config.objective = {};
  job.config.train.adversarial_epsilon = 0;
  job.data_shape = sample.shape();
  job.tuning.max_parameters_for_workers = 0;  // for one shard
  Workload workload = choose_workload(job, device, Purpose::train, 1);
  workload.packs_weights = false;
  const Placed<Model> model(device, job.architecture, job.adapters, 1, frozen_holder(job, device));
  load_initial_weights(device, *model, job, true);

  const auto rounded = gradients_on(sample, *model, workload, workload.precision, device);
  const auto exact = gradients_on(sample, *model, workload, Precision::fp32, device);
  std::vector<double> errors(exact.size());
  std::ranges::transform(rounded, exact, errors.begin(), relative_distance);
  std::ranges::sort(errors);
  return errors[errors.size() / 2];
}

}  // namespace loramuon
