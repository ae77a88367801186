#include "engine/job/layout.h"

#include <array>

#include "engine/job/budget.h"

namespace loramuon {
namespace {

// Beyond this, a copy of the gradients for each lane is too dear, and each operation is split.
constexpr Index kMostParametersForLanes = Index{1} << 24;
// The rows of a pass: what stays in one core's cache, what feeds several cores, what fills a GPU.
constexpr Index kFewestRowsOnALane = 128, kMostRowsOnALane = 256;
constexpr Index kMostParametersInCache = Index{1} << 17;
constexpr Index kRowsOnAllCores = 1024;
constexpr Index kRowsOnAGpu = 8192;
// Up to this length attention weights are smaller than the other activations, and worth keeping.
constexpr Index kLongestWithMemo = 256;
// A token table must stay in cache, and each of its rows must stand for several of a portion's.
constexpr Index kLargestTokenTable = 512, kFewestUsesOfATableRow = 4;

// Cores differ in speed, so a lane's worth of sequences is cut into portions that shrink, and the
// faster lanes take more of the small ones. The cuts are in eighths.
constexpr Index kEighths = 8, kPortionsOnALane = 3;
constexpr std::array<Index, kPortionsOnALane + 1> kCuts = {0, 5, 7, kEighths};
// Fewer do not pay for a portion's own gradients.
constexpr Index kFewestRowsInAPortion = 512;

bool suits_token_table(const ModelSpec& spec, Index tokens_in_a_portion) {
  return !spec.config.has_base() &&
         spec.architecture.vocabulary <=
             std::min(kLargestTokenTable, tokens_in_a_portion / kFewestUsesOfATableRow);
}

}  // namespace

Share portion_of(Index sequences, Index portion, const Workload& workload) {
  const Share whole = share_of(sequences, portion % workload.lanes, workload.lanes);
  if (workload.portions == workload.lanes) return whole;
  const auto cut = [&](Index index) { return whole.count * kCuts.at(index) / kEighths; };
  const Index round = portion / workload.lanes;
  return {whole.begin + cut(round), cut(round + 1) - cut(round)};
}

Layout choose_layout(const ModelSpec& spec, const Device& device, Purpose purpose,
                     Index sequences) {
  const TrainConfig& train = spec.config.train;
  if (train.precision == Precision::bf16 && !device.is_host() && !device.has_fast_bf16()) {
    throw InputError("train.precision: bf16 needs compute capability 8.0, and this is {}; use fp32",
                     device.description());
  }
  const Index trained = purpose == Purpose::train ? budget_of(spec).trainable_parameters : 0;
  const bool small = trained <= kMostParametersForLanes;
  const Index lanes = small && sequences >= device.lanes() ? device.lanes() : 1;
  // Larger weights leave the cache anyway, and then more rows share each reading of them.
  const bool cached =
      spec.architecture.width <= kFewestRowsOnALane && trained <= kMostParametersInCache;
  Index rows = cached ? kFewestRowsOnALane : kMostRowsOnALane;
  if (lanes < device.lanes()) rows = kRowsOnAllCores;
  if (!device.is_host()) rows = kRowsOnAGpu;
  const Index wanted = train.micro_batch_size > 0
                           ? train.micro_batch_size
                           : std::max<Index>(rows / train.sequence_length, 1);
  const Index on_a_lane = ceil_div(sequences, lanes);
  const bool balanced =
      lanes > 1 && trained * kPortionsOnALane <= kMostParametersForLanes &&
      sequences / lanes / kEighths * train.sequence_length >= kFewestRowsInAPortion;
  const Index portions_on_a_lane = balanced ? kPortionsOnALane : 1;
  return {sequences,
          {.purpose = purpose,
           .lanes = lanes,
           .portions = lanes * portions_on_a_lane,
           .sequences = std::min(wanted, on_a_lane),
           .length = train.sequence_length,
           .precision = train.precision,
           .recompute = train.recompute,
           .attention_memo = device.is_host() && train.sequence_length <= kLongestWithMemo,
           .token_table =
               device.is_host() &&
               suits_token_table(spec, on_a_lane * train.sequence_length / portions_on_a_lane)}};
}

Layout sampling_layout(const ModelSpec& spec, const Device& device, Index context) {
  Layout layout = choose_layout(spec, device, Purpose::sample, 1);
  layout.workload.length = std::min(context, kRowsOnAllCores);
  layout.workload.context = context;
  layout.workload.token_table = false;
  return layout;
}

}  // namespace loramuon
