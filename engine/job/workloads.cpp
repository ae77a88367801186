#include "engine/job/workloads.h"

#include <cmath>

#include "engine/job/budget.h"
#include "engine/job/frozen_weights.h"
#include "model/session.h"

namespace loramuon {
namespace {

// Cores differ in speed. So a worker's share of a large batch is cut into shards that shrink, and
// the faster workers take more of the small ones. These are their sizes, in eighths.
constexpr std::array<Index, 3> kShardsOfAWorker = {5, 2, 1};
constexpr Index kEighths = 8;

// What every workload on this device has in common.
Workload basic_workload(const ModelSpec& spec, const Device& device, Purpose purpose,
                        Precision precision) {
  const bool is_gpu = !device.is_host();
  if (is_gpu && precision == Precision::bf16 && !device.has_fast_bf16()) {
    throw InputError("train.precision: bf16 needs compute capability 8.0, and this is {}; use fp32",
                     device.description());
  }
  if (is_gpu && precision == Precision::int8 && purpose != Purpose::evaluate)
    throw InputError(
        "train.precision: int8 is for CPUs, and this is {}; use bf16 or fp32, or pass --device cpu",
        device.description());
  // Over a frozen base, recomputing is cheap beside the GEMMs.
  const Checkpointing usual =
      spec.config.has_base() ? Checkpointing::selective : Checkpointing::none;
  return {.purpose = purpose,
          .precision = precision,
          .activations = is_gpu && precision == Precision::bf16 ? DType::bf16 : DType::f32,
          .checkpointing = spec.config.train.recompute ? Checkpointing::full : usual,
          .tuning = spec.tuning};
}

// Micro-batches of about `tokens` rows, unless the config says how many sequences they hold.
MicroBatchLimits limits_for(const ModelSpec& spec, Index tokens, Index sequences) {
  const DataShape& data = spec.data_shape;
  if (const Index wanted = spec.config.train.micro_batch_size; wanted > 0) {
    sequences = std::min(wanted, sequences);
    tokens = wanted * data.longest;
  }
  if (!data.has_examples) tokens = tokens / data.longest * data.longest;
  const Index rows = std::clamp(tokens + data.prefix, data.longest, sequences * data.longest);
  // The weights of a pair's targets need the log-probabilities of both its answers.
  return {.rows = std::max(rows, data.longest_pair),
          .usual_rows = tokens,
          .sequences = sequences,
          .has_examples = data.has_examples,
          .has_whole_groups = data.longest_pair > 0};
}

// ---- On a CPU ----

bool splits_examples(const ModelSpec& spec) {
  return spec.data_shape.has_examples &&
         spec.architecture.d_model >= spec.tuning.min_d_model_to_split;
}

// Whoever asks for fewer bits, or for recomputation, wants memory more than speed.
bool affords_packing(const ModelSpec& spec, const Device& device) {
  constexpr Index kBytesForAWeight = 3, kShareOfMemory = 4;  // both orientations, with their scales
  if (!spec.config.has_base() || spec.adapters.rank == 0 || spec.config.train.recompute)
    return false;
  const Model model(spec.architecture);
  const Holder holder = frozen_holder(spec, device);
  Index weights = 0;
  for (const Parameter& parameter : model.parameters().all()) {
    if (parameter.role == Role::matrix && is_quantized(holder(parameter).dtype)) return false;
    if (!parameter.is_fixed) weights += parameter.size();
  }
  return kBytesForAWeight * weights <= device.available_bytes() / kShareOfMemory;
}

Index cpu_tokens(const ModelSpec& spec, const Workload& workload, Index trained,
                 bool is_one_worker_on_all_cores) {
  const Tuning& tuning = spec.tuning;
  if (workload.packs_weights) return tuning.packed_tokens;
  if (splits_examples(spec)) {
    const Index own_tokens = std::llround(spec.data_shape.mean_inputs) - spec.data_shape.prefix;
    return std::clamp(tuning.examples_per_micro_batch * own_tokens, tuning.min_example_tokens,
                      tuning.max_example_tokens);
  }
  if (is_one_worker_on_all_cores) return tuning.all_cores_tokens;
  // Larger weights leave the cache anyway, and then more rows share each reading of them.
  const bool stays_in_cache = spec.architecture.d_model <= tuning.cached_worker_tokens &&
                              trained <= tuning.max_cached_parameters;
  return stays_in_cache ? tuning.cached_worker_tokens : tuning.worker_tokens;
}

void plan_for_cpu(Workload& workload, const ModelSpec& spec, Index threads, Index trained) {
  const Tuning& tuning = spec.tuning;
  const DataShape& data = spec.data_shape;
  const Index length = std::llround(data.mean_inputs);

  // A worker for each thread, or one whose operations the threads split.
  const bool has_workers = trained <= tuning.max_parameters_for_workers &&
                           workload.sequences >= threads && !splits_examples(spec) &&
                           !workload.moves_weights();
  workload.workers = has_workers ? threads : 1;
  const Index sequences_each = ceil_div(workload.sequences, workload.workers);

  const bool has_small_shards =
      workload.workers > 1 &&
      trained * std::ssize(kShardsOfAWorker) <= tuning.max_parameters_for_workers &&
      workload.sequences / workload.workers / kEighths * length >= tuning.min_shard_tokens;
  const Index shards_each = has_small_shards ? std::ssize(kShardsOfAWorker) : 1;
  workload.shards = workload.workers * shards_each;

  // A prefix can be shared between micro-batches only if its activations are kept.
  const Index prefix =
      workload.trains() && workload.checkpointing != Checkpointing::full ? data.prefix : 0;
  const Index tokens = cpu_tokens(spec, workload, trained, workload.workers < threads);
  workload.limits = limits_for(spec, std::max(tokens - prefix, tokens / 2), sequences_each);
  workload.limits.prefix = prefix;

  workload.saves_softmax = !data.has_examples && data.longest <= tuning.max_saved_softmax_length;
  const Index shard_tokens = sequences_each * length / shards_each;
  workload.has_token_table =
      !spec.config.has_base() && spec.adapters.dropout == 0 && workload.perturbation.epsilon == 0 &&
      spec.architecture.vocabulary <=
          std::min(tuning.max_token_table, shard_tokens / tuning.min_uses_of_a_table_row);
}

// ---- On a GPU ----

// With a rough share for the optimizer, and one for graphs and libraries.
bool fits(const ModelSpec& spec, const Workload& workload, Index trained, const Device& device) {
  constexpr Index kOptimizerBytesEach = 16;
  Arenas arenas;
  const Model model(arenas, spec.architecture, spec.adapters, workload.trains() ? 1 : 0,
                    frozen_holder(spec, device));
  const Session session(arenas, model, workload);
  return arenas.bytes() + kOptimizerBytesEach * trained <= device.available_bytes() / 10 * 9;
}

// One worker, and the largest micro-batch that fits. No prefix is kept between micro-batches, since
// each length of it would need graphs of its own.
void plan_for_gpu(Workload& workload, const ModelSpec& spec, const Device& device, Index trained) {
  const Tuning& tuning = spec.tuning;
  MicroBatchLimits& limits = workload.limits;
  for (Index tokens = tuning.gpu_tokens;; tokens /= 2) {
    limits = limits_for(spec, tokens, workload.sequences);
    if (limits.has_examples) {
      limits.unit = round_up(ceil_div(std::min(limits.rows, limits.usual_rows), tuning.gpu_sizes),
                             tuning.min_gpu_unit);
      limits.rows = round_up(limits.rows, limits.unit);
    }
    if (tokens <= spec.data_shape.longest || fits(spec, workload, trained, device)) return;
  }
}

}  // namespace

Index weight_of_shard(Index shard, const Workload& workload) {
  return workload.shards == workload.workers ? 1 : kShardsOfAWorker.at(shard / workload.workers);
}

Workload choose_workload(const ModelSpec& spec, const Device& device, Purpose purpose,
                         Index records) {
  Workload workload = basic_workload(spec, device, purpose, spec.config.train.precision);
  workload.group_size = spec.config.objective.examples_per_record();
  workload.sequences = records * workload.group_size;
  workload.positions = spec.data_shape.longest;
  workload.perturbation = {static_cast<float>(spec.config.train.adversarial_epsilon),
                           spec.data_shape.prefix,
                           static_cast<float>(spec.config.train.adversarial_weight_epsilon)};
  const Index trained = workload.trains() ? budget_of(spec).trainable_parameters : 0;
  if (device.is_host()) {
    workload.packs_weights =
        workload.trains() && workload.precision == Precision::int8 && affords_packing(spec, device);
    plan_for_cpu(workload, spec, device.workers(), trained);
  } else {
    plan_for_gpu(workload, spec, device, trained);
  }
  return workload;
}

Workload generation_workload(const ModelSpec& spec, const Device& device, Precision precision,
                             Index sequences, Index positions) {
  Workload workload = basic_workload(spec, device, Purpose::generate, precision);
  workload.sequences = sequences;
  workload.positions = positions;
  const Index rows = std::min(spec.tuning.prefill_tokens, sequences * positions);
  workload.limits = {.rows = std::max(rows, sequences), .has_examples = true};
  return workload;
}

}  // namespace loramuon
