#include "engine/device_model.h"

#include <array>
#include <atomic>
#include <cmath>
#include <numeric>

#include "engine/budget.h"
#include "engine/peft.h"
#include "model/initialization.h"
#include "optim/methods.h"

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

Share portion_of(Index sequences, Index portion, const Workload& workload) {
  const Share whole = share_of(sequences, portion % workload.lanes, workload.lanes);
  if (workload.portions == workload.lanes) return whole;
  const auto cut = [&](Index index) { return whole.count * kCuts.at(index) / kEighths; };
  const Index round = portion / workload.lanes;
  return {whole.begin + cut(round), cut(round + 1) - cut(round)};
}

bool suits_token_table(const Architecture& shape, Index tokens_in_a_portion) {
  return !shape.pretrained() &&
         shape.vocabulary <=
             std::min(kLargestTokenTable, tokens_in_a_portion / kFewestUsesOfATableRow);
}

}  // namespace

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
           .token_table = device.is_host() &&
                          suits_token_table(spec.architecture, on_a_lane * train.sequence_length /
                                                                   portions_on_a_lane)}};
}

DeviceModel::DeviceModel(Arenas& arenas, const ModelSpec& spec, const Layout& chosen,
                         const OptimizerSetup& setup)
    : layout(chosen),
      model(arenas, spec.architecture, spec.adapters, layout.workload),
      tokens(arenas.lasting.take(layout.sequences * layout.workload.length, 1, DType::i32)),
      targets(arenas.lasting.take(tokens.rows, 1, DType::i32)),
      losses(arenas.lasting.take(tokens.rows, 1)),
      loss_scale(arenas.lasting.take_scalars(1)),
      loss(arenas.lasting.take_scalars(1)) {
  if (layout.workload.purpose == Purpose::train) {
    optimizer.emplace(arenas, model.parameters().groups(), model.parameters().gradients(0), setup);
  }
}

void DeviceModel::for_each_pass(Device& device, Index sequences,
                                Callback<const LanePass&> run) const {
  const Workload& workload = layout.workload;
  std::atomic<Index> next_portion = workload.lanes;
  device.on_lanes(workload.lanes, [&](Device& lane_device, Index lane) {
    for (Index portion = lane; portion < workload.portions; portion = next_portion++) {
      const Share share = portion_of(sequences, portion, workload);
      for (Index done = 0; done < share.count; done += workload.sequences) {
        const Index count = std::min(workload.sequences, share.count - done);
        const auto rows = [&](const Tensor& all) {
          return all.slice_rows((share.begin + done) * workload.length, count * workload.length);
        };
        run({lane_device,
             lane,
             {rows(tokens), rows(targets), rows(losses), workload.length, done == 0,
              done + count == share.count, portion}});
      }
    }
  });
}

void load_initial_weights(Device& device, const DeviceModel& state, const ModelSpec& spec,
                          bool with_trainable) {
  const ParameterStore& parameters = state.model.parameters();
  state.model.start(device);
  for (const Parameter& parameter : parameters.all()) {
    if (spec.base && parameter.role != Role::factors && (parameter.frozen || with_trainable)) {
      device.write(parameter.value, spec.base->read(parameter));
    }
  }
  if (!with_trainable) return;
  const Config& config = spec.config;
  if (!config.lora.init_from.empty()) {
    return load_peft_adapter(device, parameters, spec.architecture.family, config.lora.init_from);
  }
  const auto adapter_scale = [&](Index outputs, Index inputs) {
    const double shift = damping_shift(config.optimizer, outputs, inputs, spec.adapters.scale);
    return std::sqrt(shift > 0 ? shift : 1.0 / 3);  // undamped: the length that PEFT gives each row
  };
  initialize(device, parameters, spec.base != nullptr,
             {static_cast<std::uint64_t>(config.seed), config.lora.gauge_scale, adapter_scale});
}

Evaluation evaluate(Device& device, const DeviceModel& state, const Dataset& data,
                    ProcessGroup& processes) {
  const Index length = state.layout.workload.length;
  const Share share = share_of(data.rows(), processes.rank(), processes.size());
  TokenList tokens(state.tokens.rows);
  TokenList targets(state.tokens.rows);
  std::array<double, 2> totals{};  // loss, targets
  for (Index done = 0; done < share.count; done += state.layout.sequences) {
    const Index count = std::min(state.layout.sequences, share.count - done);
    for (Index i = 0; i < count; ++i) {
      data.fill(data.row(share.begin + done + i), std::span(tokens).subspan(i * length, length),
                std::span(targets).subspan(i * length, length));
    }
    device.write(state.tokens, tokens);
    device.write(state.targets, targets);
    state.for_each_pass(device, count, [&](const LanePass& pass) {
      state.model.evaluate(pass.device, pass.lane, pass.batch);
    });
    const std::vector<float> losses = device.read(state.losses.first_rows(count * length));
    totals[0] = std::accumulate(losses.begin(), losses.end(), totals[0]);
    totals[1] += static_cast<double>(
        count * length - std::count(targets.begin(), targets.begin() + count * length, kNoTarget));
  }
  processes.sum(totals);
  return {totals[0] / totals[1], static_cast<Index>(totals[1])};
}

}  // namespace loramuon
