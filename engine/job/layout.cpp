#include "engine/job/layout.h"

#include <cmath>
#include "engine/job/budget.h"
#include "engine/job/frozen_weights.h"

namespace loramuon {
namespace {

// Beyond this, a copy of the gradients for each lane is too dear, and each operation is split.
constexpr Index kMostParametersForLanes = Index{1} << 24;
// From this width on, operations are long enough to split with no loss. Examples then go through
// all cores together, which evens out their lengths and makes their common beginning only once.
constexpr Index kNarrowestToSplit = 384;
// The rows of a pass: what stays in one core's cache, what feeds several cores, what fills a GPU.
constexpr Index kFewestRowsOnALane = 128, kMostRowsOnALane = 256;
constexpr Index kMostParametersInCache = Index{1} << 17;
constexpr Index kRowsOnAllCores = 1024;
// Each pass reads all the weights, and whole examples fill it poorly unless a few of them fit.
constexpr Index kFewestRowsOfExamples = 544, kMostRowsOfExamples = 672, kExamplesInAPass = 4;
constexpr Index kRowsOnAGpu = 8192;
// A GPU records a graph for each shape of a pass, so rows come in this many sizes.
constexpr Index kSizesOnAGpu = 8, kSmallestUnitOnAGpu = 16;
// Up to this length attention weights are smaller than the other activations, and worth keeping.
constexpr Index kLongestWithMemo = 256;
// A token table must stay in cache, and each of its rows must stand for several of a portion's.
constexpr Index kLargestTokenTable = 512, kFewestUsesOfATableRow = 4;
// Cores differ in speed, so a lane's worth of tokens is cut into portions that shrink, and the
// faster lanes take more of the small ones. They are in eighths.
constexpr Index kEighths = 8;
constexpr std::array<Index, 3> kPortionsOnALane = {5, 2, 1};
// Fewer do not pay for a portion's own gradients.
constexpr Index kFewestRowsInAPortion = 512;

bool suits_token_table(const ModelSpec& spec, Index tokens_in_a_portion) {
  return !spec.config.has_base() && spec.adapters.dropout == 0 &&
         spec.architecture.vocabulary <=
             std::min(kLargestTokenTable, tokens_in_a_portion / kFewestUsesOfATableRow);
}

PassLimits pass_limits(const ModelSpec& spec, const Device& device, Purpose purpose, Index rows,
                       Index sequences) {
  const DataShape& data = spec.data_shape;
  PassLimits limits{.sequences = sequences, .has_examples = data.has_examples};
  // A stem needs its activations kept, and on a GPU each length of it would need graphs of its own.
  if (data.has_examples && purpose == Purpose::train && !spec.config.train.recompute &&
      device.is_host()) {
    limits.stem = data.prefix;
    rows = std::max(rows - data.prefix, rows / 2);
  }
  if (const Index wanted = spec.config.train.micro_batch_size; wanted > 0) {
    limits.sequences = std::min(wanted, sequences);
    rows = wanted * data.longest;
  }
  if (!data.has_examples) rows = rows / data.longest * data.longest;
  limits.usual_rows = rows;
  limits.rows = std::clamp(rows + data.prefix, data.longest, limits.sequences * data.longest);
  if (data.has_examples && !device.is_host()) {
    limits.unit =
        round_up(ceil_div(std::min(limits.rows, rows), kSizesOnAGpu), kSmallestUnitOnAGpu);
    limits.rows = round_up(limits.rows, limits.unit);
  }
  return limits;
}

// With a rough share for the optimizer, and one for graphs and libraries.
bool fits(const ModelSpec& spec, const Workload& workload, Index trained, const Device& device) {
  constexpr Index kOptimizerBytesEach = 16;
  Arenas arenas;
  const Transformer model(arenas, spec.architecture, spec.adapters, workload);
  return arenas.bytes() + kOptimizerBytesEach * trained <= device.available_bytes() / 10 * 9;
}

}  // namespace

Index weight_of_portion(Index portion, const Workload& workload) {
  return workload.portions == workload.lanes ? 1 : kPortionsOnALane.at(portion / workload.lanes);
}

Layout choose_layout(const ModelSpec& spec, const Device& device, Purpose purpose,
                     Index sequences) {
  const TrainConfig& train = spec.config.train;
  const DataShape& data = spec.data_shape;
  if (train.precision == Precision::bf16 && !device.is_host() && !device.has_fast_bf16()) {
    throw InputError("train.precision: bf16 needs compute capability 8.0, and this is {}; use fp32",
                     device.description());
  }
  if (train.precision == Precision::int8 && !device.is_host() && purpose == Purpose::train)
    throw InputError("train.precision: int8 is for CPUs, and this is {}; use bf16 or fp32",
                     device.description());
  const Index trained = purpose == Purpose::train ? budget_of(spec).trainable_parameters : 0;
  const bool splits_examples = data.has_examples && spec.architecture.width >= kNarrowestToSplit;
  const Index lanes =
      trained <= kMostParametersForLanes && sequences >= device.lanes() && !splits_examples
          ? device.lanes()
          : 1;
  // Larger weights leave the cache anyway, and then more rows share each reading of them.
  const bool cached =
      spec.architecture.width <= kFewestRowsOnALane && trained <= kMostParametersInCache;
  const Index length = std::llround(data.mean_inputs);
  Index rows = cached ? kFewestRowsOnALane : kMostRowsOnALane;
  if (lanes < device.lanes()) rows = kRowsOnAllCores;
  if (splits_examples)
    rows = std::clamp(kExamplesInAPass * (length - data.prefix), kFewestRowsOfExamples,
                      kMostRowsOfExamples);
  if (!device.is_host()) rows = kRowsOnAGpu;

  const bool balanced = lanes > 1 &&
                        trained * std::ssize(kPortionsOnALane) <= kMostParametersForLanes &&
                        sequences / lanes / kEighths * length >= kFewestRowsInAPortion;
  const Index portions_on_a_lane = balanced ? std::ssize(kPortionsOnALane) : 1;
  const Index on_a_lane = ceil_div(sequences, lanes);
  Keeping keeping = spec.config.has_base() ? Keeping::what_is_dear : Keeping::everything;
  if (train.recompute) keeping = Keeping::block_inputs;
  Layout layout{
      sequences,
      {.purpose = purpose,
       .lanes = lanes,
       .portions = lanes * portions_on_a_lane,
       .pass = pass_limits(spec, device, purpose, rows, on_a_lane),
       .positions = data.longest,
       .precision = train.precision,
       .activations =
           train.precision == Precision::bf16 && !device.is_host() ? DType::bf16 : DType::f32,
       .keeping = keeping,
       .attention_memo = device.is_host() && !data.has_examples && data.longest <= kLongestWithMemo,
       .token_table =
           device.is_host() && suits_token_table(spec, on_a_lane * length / portions_on_a_lane),
       .holder = frozen_holder(spec, device)}};
  while (!device.is_host() && rows > data.longest &&
         !fits(spec, layout.workload, trained, device)) {
    rows /= 2;
    layout.workload.pass = pass_limits(spec, device, purpose, rows, on_a_lane);
  }
  return layout;
}

Layout sampling_layout(const ModelSpec& spec, const Device& device, Index context) {
  Layout layout = choose_layout(spec, device, Purpose::sample, 1);
  layout.workload.pass = {.rows = std::min(context, kRowsOnAllCores), .has_examples = true};
  layout.workload.positions = context;
  layout.workload.token_table = false;
  return layout;
}

}  // namespace loramuon
