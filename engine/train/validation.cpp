#include "engine/train/validation.h"

#include <array>
#include <numeric>

namespace loramuon {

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
