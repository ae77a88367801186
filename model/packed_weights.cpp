#include "model/packed_weights.h"

#include <numeric>

#include "kernels/cpu/cpu_device.h"

namespace loramuon {

Index PackedWeights::bytes_for(const Model& model) {
  Index bytes = 0;
  for (const Linear* linear : model.linears())
    bytes += packed_int8_bytes(linear->outputs(), linear->inputs());
  return bytes;
}

PackedWeights::PackedWeights(Device& cpu, const Model& model, std::span<const std::int32_t> tokens)
    : memory_(cpu.allocate(bytes_for(model))) {
  // One block of memory gets large pages. Rows are merged a few at a time, so that they stay in
  // cache.
  const auto start = reinterpret_cast<std::uintptr_t>(memory_.get());
  Index used = 0;
  std::vector<float> merged;
  for (const Linear* linear : model.linears()) {
    std::vector<std::int32_t> rows(linear->outputs());
    std::iota(rows.begin(), rows.end(), 0);
    if (linear == &model.head().linear && !tokens.empty())
      rows.assign(tokens.begin(), tokens.end());
    const Index inputs = linear->inputs();
    const Tensor& packed =
        tensors_.emplace_back(Tensor::dense(start + used, 1, std::ssize(rows), inputs));
    used += packed_int8_bytes(packed.rows, inputs);
    for (Index first = 0; first < packed.rows; first += kPackedRowUnit) {
      const Index count = std::min(kPackedRowUnit, packed.rows - first);
      merged.resize(count * inputs);
      linear->merged_rows(cpu, host_view(merged, count, inputs),
                          std::span(rows).subspan(first, count));
      pack_int8(packed.data<std::byte>() + packed_int8_bytes(first, inputs),
                host_view(merged, count, inputs));
    }
  }
}

}  // namespace loramuon
