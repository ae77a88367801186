#include "model/packed_weights.h"

#include <numeric>

#include "kernels/cpu/cpu_device.h"
#include "kernels/work_queue.h"

namespace loramuon {

PackedWeights::PackedWeights(Arenas& arenas, const Model& model, const Workload& workload)
    : model_(model), head_tokens_(workload.needed_tokens) {
  for (const Linear* linear : model.linears()) {
    const auto take = [&](Index rows, Index cols) {
      const Tensor memory = arenas.lasting.take(
          linear->experts(), cpu::packed_int8_bytes(rows, cols) / size_of(DType::f32));
      Tensor stack = Tensor::dense(memory.address, memory.rows, rows, cols);
      stack.batch_stride = memory.cols;
      return stack;
    };
    const bool is_head = linear == &model.head().linear;  // whose backward pass is sparse
    const bool is_part = is_head && !head_tokens_.empty();
    PackedLinear& packed = linears_.emplace_back();
    packed.forward = take(linear->inputs(), is_part ? std::ssize(head_tokens_) : linear->outputs());
    if (workload.trains() && !is_head) packed.backward = take(linear->outputs(), linear->inputs());
    packed.has_adapters = workload.merges_adapters;
  }
}

void PackedWeights::fill(Device& cpu) const {
  // Pieces of a few rows stay in cache between their steps.
  std::vector<std::tuple<const Linear*, Index, Index>> pieces;
  for (const Linear* linear : model_.linears()) {
    const Tensor& packed = linears_[linear->index()].forward;
    for (Index expert = 0; expert < packed.batch; ++expert) {
      for (Index first = 0; first < packed.cols; first += cpu::kPackedUnit)
        pieces.emplace_back(linear, expert, first);
    }
  }
  WorkQueue queue(std::ssize(pieces), cpu.workers());
  cpu.on_workers(cpu.workers(), [&](Device& own, Index worker) {
    std::vector<float> values;
    std::vector<std::int32_t> rows;
    queue.take(worker, [&](Index item) {
      const auto [linear, expert, first] = pieces[item];
      const PackedLinear& packed = linears_[linear->index()];
      rows.resize(std::min(cpu::kPackedUnit, packed.forward.cols - first));
      std::iota(rows.begin(), rows.end(), first);
      if (linear == &model_.head().linear && !head_tokens_.empty())
        std::copy_n(head_tokens_.begin() + first, rows.size(), rows.begin());
      values.resize(rows.size() * linear->inputs());
      const Tensor piece = host_view(values, std::ssize(rows), linear->inputs());
      linear->read_rows(own, piece, expert, rows, packed.has_adapters);
      cpu::pack_int8(packed.forward.matrix(expert), piece.t(), 0, first);
      if (packed.backward) cpu::pack_int8(packed.backward.matrix(expert), piece, first, 0);
    });
  });
}

}  // namespace loramuon
