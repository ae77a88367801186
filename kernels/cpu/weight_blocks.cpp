#include "kernels/cpu/weight_blocks.h"

#include "kernels/cpu/partition.h"

namespace loramuon::cpu {

void split_k(const Matmul& op, Index unit, Index largest_k, Callback<const Matmul&> take) {
  const Partition k_parts(op.a.cols, unit, largest_k);
  for (Index part = 0; part < k_parts.parts; ++part) take(part_of_k(op, k_parts.part(part)));
}

void share_weight_blocks(const Matmul& op, Index width, Index threads,
                         Callback<const WeightBlock&> multiply) {
  // Packing a block takes about as long as this many of its rows.
  constexpr Index kRowsWorthJoining = 24;
  const Index blocks = ceil_div(op.out.cols, width);
  const Partition stripes = stripes_of(op.out.rows, op.b_is_packed ? threads : 1);
  const Counters blocks_taken = Counters::zeroed<struct BlocksTaken>(stripes.parts);
  const Counters rows_taken = Counters::zeroed<struct RowsTaken>(stripes.parts * blocks);
  const auto columns = [&](const Tensor& x, Index block) {
    return block < blocks ? x.slice_cols(block * width, std::min(width, x.cols - block * width))
                          : Tensor();
  };
  const auto work_on = [&](Index stripe, Index block, Index next) {
    const std::atomic_ref<Index> taken = rows_taken[stripe * blocks + block];
    const Share rows = stripes.part(stripe);
    if (taken > 0 && rows.count - taken < kRowsWorthJoining) return;
    multiply({{columns(op.out, block), op.a, columns(op.b, block), op.alpha, op.beta},
              columns(op.b, next),
              rows,
              taken,
              block * width,
              next * width});
  };
  on_threads(threads, [&](Index thread) {
    for (Index turn = 0; turn < stripes.parts; ++turn) {
      const Index stripe = (thread * stripes.parts / threads + turn) % stripes.parts;
      for (Index block = blocks_taken[stripe]++, next = 0; block < blocks; block = next) {
        next = blocks_taken[stripe]++;
        work_on(stripe, block, next);
      }
      // Each thread holds two blocks at most, but a slow one may still be at an early one.
      for (Index i = 0; i < blocks; ++i)
        work_on(stripe, blocks - 1 - (thread / 2 + i) % blocks, blocks);
    }
  });
}

}  // namespace loramuon::cpu
