#include "engine/train/stepper.h"

#include <cmath>

#include "data/io/log.h"
#include "engine/job/frozen_weights.h"
#include "engine/job/workloads.h"
#include "engine/objective/objectives.h"
#include "engine/objective/rollouts.h"
#include "model/pretrained.h"

namespace loramuon {
namespace {

// Steps in flight on a GPU before the host reads their losses.
constexpr Index kGpuBurst = 16;
// The shards' gradients are added in this many rows, for the threads to share.
constexpr Index kGradientRows = 64;

OptimizerSetup optimizer_setup(const ModelSpec& spec, const Budget& budget,
                               Collectives* collectives) {
  const TrainConfig& train = spec.config.train;
  return {spec.config.optimizer,
          {train.schedule, budget.steps, train.warmup_steps},
          train.diagnostics_every > 0,
          collectives};
}

Index batch_share(const Config& config, Index ranks) {
  if (config.train.batch_size < ranks) {
    throw InputError("train.batch_size ({}) is smaller than the {} ranks that share it",
                     config.train.batch_size, ranks);
  }
  return ceil_div(config.train.batch_size, ranks);
}

}  // namespace

Stepper::Stepper(const Job& job, Device& device, ProcessGroup& processes)
    : job_(job),
      device_(device),
      processes_(processes),
      budget_(budget_of(job)),
      collectives_(processes.size() > 1 ? device.connect(processes) : nullptr),
      setup_(optimizer_setup(job, budget_, collectives_.get())),
      state_(
          device, job,
          choose_workload(job, device, Purpose::train, batch_share(job.config, processes.size())),
          frozen_holder(job, device), setup_),
      objective_(make_objective(job, *job.data, {device, state_->session, processes})),
      feeder_(state_->session, processes.rank(), processes.size()) {
  session().start(device);
  plan_buckets();
  plan_slots();
}

Stepper::Footprint Stepper::footprint(const ModelSpec& spec, const Device& device, Index ranks) {
  Arenas arenas;
  const Workload workload =
      choose_workload(spec, device, Purpose::train, batch_share(spec.config, ranks));
  const TrainingState state(arenas, spec, workload, frozen_holder(spec, device),
                            optimizer_setup(spec, budget_of(spec), nullptr));
  Footprint footprint{arenas.bytes()};
  if (spec.config.objective.name == ObjectiveName::grpo)
    footprint.bytes += Rollouts::bytes(spec, device, state.session);
  for (const NamedTensor& named : state.optimizer.state()) {
    footprint.optimizer_state_elements += named.tensor.size();
  }
  for (const Parameter& parameter : state.model.parameters().all()) {
    if (spec.base && parameter.role != Role::factors) spec.base->weights().find(parameter);
    if (parameter.mapped && !is_per_layer_table(parameter.name))
      footprint.bytes += parameter.value.bytes();
  }
  return footprint;
}

void Stepper::plan_buckets() {
  if (!collectives_) return;
  const ParameterStore& parameters = model().parameters();
  last_bucket_ = {state_->loss};
  if (!collectives_->overlaps() || !objective_->has_one_weight())
    return last_bucket_.push_back(parameters.gradients(0));
  block_buckets_.resize(job_.architecture.layers);
  constexpr std::string_view kBlocks = "blocks.";
  for (const Parameter& parameter : parameters.all()) {
    if (parameter.frozen) continue;
    const bool in_block = parameter.name.starts_with(kBlocks);
    (in_block ? block_buckets_[std::stoll(parameter.name.substr(kBlocks.size()))] : last_bucket_)
        .push_back(parameter.gradient);
  }
}

void Stepper::plan_slots() {
  const Index readings = optimizer().readings().size();
  const Index words = feeder_.staging_words() + StepScalars::kCapacity + 2 + readings;
  slots_.resize(device_.is_host() || !objective_->has_one_weight() ? 1 : kGpuBurst);
  results_.resize(slots_.size());
  staging_ = device_.allocate_staging(words * std::ssize(slots_) * size_of(DType::f32));
  std::byte* next = staging_.get();
  const auto take = [&]<class T>(std::span<T>& span, Index count) {
    span = {reinterpret_cast<T*>(next), static_cast<std::size_t>(count)};
    next += span.size_bytes();
  };
  for (Slot& slot : slots_) {
    take(slot.words, feeder_.staging_words());
    take(slot.scalars, StepScalars::kCapacity);
    take(slot.target_weight, 1);
    take(slot.loss, 1);
    take(slot.readings, readings);
  }
}

Index Stepper::bytes_summed_per_step() const {
  return (budget_.trainable_parameters + 1) * size_of(DType::f32);
}

std::vector<StoredTensor> Stepper::checkpoint_contents() const {
  std::vector<StoredTensor> contents;
  for (const Parameter& parameter : model().parameters().all()) {
    if (!parameter.frozen)
      contents.push_back({parameter.name, parameter.value, stored_shape(parameter)});
  }
  for (const auto& [name, tensor] : optimizer().state()) {
    contents.push_back({"optimizer/" + name, tensor, {tensor.batch, tensor.rows, tensor.cols}});
  }
  return contents;
}

void Stepper::pack_weights() {
  if (!std::exchange(has_begun_, true)) session().pack_weights(device_);
}

void Stepper::prepare_for(Index steps) {
  pack_weights();
  if (Reference* reference = objective_->reference()) reference->compute(steps);
}

bool Stepper::diagnoses(Index step) const {
  return optimizer().readings() && step % job_.config.train.diagnostics_every == 0;
}

void Stepper::queue(Index step) {
  pack_weights();
  const Slot& slot = slots_.at(queued_);
  const Batch& batch = objective_->draw(step);
  feeder_.load(batch);
  optimizer().scalars().evaluate(step, slot.scalars);
  device_.upload(optimizer().scalars().table(), slot.scalars.data());
  device_.zero(state_->shard_losses);

  const auto [rows, targets, scores] = feeder_.work();
  StepResult& result = results_[queued_++];
  result.step = step;
  result.tokens = batch.input_tokens();
  result.lr = setup_.settings.lr.value_or(0) * setup_.schedule.at(step);
  result.flops = budget_.flops_of(static_cast<double>(rows), static_cast<double>(targets),
                                  static_cast<double>(scores));
  result.diagnostics.reset();
  const std::uint64_t dropout_seed = Random(job_.config.seed, "dropout", step).next();
  const bool diagnose = diagnoses(step) && batch.size() > 0;
  if (objective_->has_one_weight()) {
    step_with_one_weight(slot, dropout_seed, diagnose);
  } else {
    result.metrics = step_with_log_probs(batch, slot, dropout_seed, diagnose);
  }
  if (!diagnose) return;
  device_.download(slot.readings.data(), optimizer().readings());
  result.diagnostics.emplace();
}

void Stepper::step_with_one_weight(const Slot& slot, std::uint64_t dropout_seed, bool diagnose) {
  slot.target_weight[0] = objective_->weight(0, {});
  device_.upload(state_->target_weight, slot.target_weight.data());
  const bool replays = !eager_ && !device_.is_host();
  feeder_.for_each_micro_batch(device_, slot.words, dropout_seed, [&](const WorkItem& item) {
    if (item.batch.first) item.device.zero(gradients(item.batch.shard));
    replays ? replay(item, diagnose) : run_micro_batch(item);
  });
  if (!replays) finish_step(diagnose);
  device_.download(slot.loss.data(), state_->loss);
}

Metrics Stepper::step_with_log_probs(const Batch& batch, const Slot& slot,
                                     std::uint64_t dropout_seed, bool diagnose) {
  LogProbs log_probs(batch.size());
  // With no gradient at all, momentum would still move the weights. So there is no step.
  if (batch.size() == 0) return objective_->metrics(log_probs);
  if (feeder_.is_empty(0)) device_.zero(gradients(0));
  feeder_.for_each_micro_batch(device_, slot.words, dropout_seed, [&](const WorkItem& item) {
    const auto weigh = [&](std::span<const float> losses, std::span<float> weights) {
      item.store_log_probs(losses, log_probs);
      auto next = weights.begin();
      for (const SequenceView& sequence : item.sequences)
        next = std::fill_n(next, std::ranges::count(sequence.targets, 1),
                           objective_->weight(sequence.example, log_probs));
    };
    if (item.batch.first) item.device.zero(gradients(item.batch.shard));
    session().accumulate_gradients(item.device, item.worker, item.batch, weigh);
  });
  finish_step(diagnose);
  processes_.sum(log_probs);
  return objective_->metrics(log_probs);
}

// A GPU has one shard, and its last micro-batch is recorded with the sums that overlap it.
void Stepper::replay(const WorkItem& item, bool diagnose) {
  std::function<void()>& recording =
      recordings_[{item.batch.shape, item.batch.last, item.batch.last && diagnose}];
  if (!recording) {
    recording = device_.record([this, item, diagnose] {
      run_micro_batch(item);
      if (item.batch.last) finish_step(diagnose);
    });
  }
  recording();
}

Tensor Stepper::gradients(Index shard) const {
  const Tensor flat = model().parameters().gradients(shard);
  return flat.reshape(1, kGradientRows, flat.size() / kGradientRows);
}

void Stepper::run_micro_batch(const WorkItem& item) {
  const Tensor losses = session().accumulate_gradients(
      item.device, item.worker, item.batch, state_->target_weight, [&](Index block) {
        if (item.batch.last && !block_buckets_.empty())
          collectives_->begin_sum(block_buckets_[block]);
      });
  const Tensor sum = state_->micro_batch_losses.matrix(item.batch.shard);
  const Tensor total = state_->shard_losses.matrix(item.batch.shard);
  item.device.run(Reduce{sum, Reduction::sum, losses});
  item.device.combine(total, 1, total, 1, sum);
}

void Stepper::finish_step(bool diagnose) {
  // In a fixed order, so that a run repeats bit for bit.
  for (Index shard = 1; shard < session().workload().shards; ++shard) {
    if (!feeder_.is_empty(shard))
      device_.combine(gradients(0), 1, gradients(0), 1, gradients(shard));
  }
  device_.run(Reduce{state_->loss, Reduction::sum, state_->shard_losses.flat()});
  if (collectives_) {
    collectives_->begin_sum(last_bucket_);
    collectives_->finish_sums();
  }
  const Stopwatch clock;
  state_->optimizer.step(device_, diagnose);
  if (eager_) optimizer_seconds_ += clock.seconds();
}

std::span<const StepResult> Stepper::collect() {
  device_.synchronize();
  for (Index i = 0; i < queued_; ++i) {
    if (objective_->has_one_weight())
      results_[i].metrics.loss = slots_[i].loss[0] * slots_[i].target_weight[0];
    if (results_[i].diagnostics) results_[i].diagnostics = StepMeter::summarize(slots_[i].readings);
  }
  return std::span(results_).first(std::exchange(queued_, 0));
}

bool Stepper::realign_replicas(ProcessGroup& processes) {
  if (!collectives_) return false;
  constexpr Index kPiece = Index{1} << 22;
  const Tensor values = model().parameters().values();
  Checksum checksum;
  for (Index done = 0; done < values.cols; done += kPiece)
    checksum.add(bytes_of<float>(
        device_.read(values.slice_cols(done, std::min(kPiece, values.cols - done)))));
  std::string leaders = checksum.hex();
  processes.broadcast(std::as_writable_bytes(std::span(leaders)), 0);
  if (processes.total(leaders != checksum.hex() ? 1 : 0) == 0) return false;
  collectives_->broadcast(values, 0);
  device_.synchronize();
  return true;
}

bool Stepper::healthy() const {
  device_.norms(state_->loss, model().parameters().values());
  return std::isfinite(device_.read(state_->loss).front());
}

}  // namespace loramuon
