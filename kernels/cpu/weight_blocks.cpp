#include "kernels/cpu/weight_blocks.h"

#include "kernels/cpu/partition.h"

namespace loramuon::cpu {

void split_k(const Matmul& op, Index unit, Index largest_k, Callback<const Matmul&> take) {
  const Partition k_parts(op.a.cols, unit, largest_k);
  for (Index part = 0; part < k_parts.parts; ++part) {
    const auto [k, k_dim] = k_parts.part(part);
    take({op.out, op.a.slice_cols(k, k_dim), op.b.slice_rows(k, k_dim), op.alpha,
          k == 0 ? op.beta : 1});
  }
}

void share_weight_blocks(const Matmul& op, Index width, Index threads,
                         Callback<const WeightBlock&> multiply) {
  // Packing a block takes about as long as this many of its rows.
  constexpr Index kRowsWorthJoining = 24;
  const Index blocks = ceil_div(op.out.cols, width);
  constexpr Index kApart = kCacheLine / sizeof(Index);  // a line for each block's counter
  auto* rows_taken = thread_scratch<WeightBlock, Index>(blocks * kApart);
  std::fill_n(rows_taken, blocks * kApart, 0);
  const auto columns = [&](const Tensor& x, Index block) {
    return block < blocks ? x.slice_cols(block * width, std::min(width, x.cols - block * width))
                          : Tensor();
  };
  const auto work_on = [&](Index block, Index next) {
    const std::atomic_ref<Index> taken(rows_taken[block * kApart]);
    if (taken > 0 && op.out.rows - taken < kRowsWorthJoining) return;
    multiply({{columns(op.out, block), op.a, columns(op.b, block), op.alpha, op.beta},
              columns(op.b, next),
              taken,
              block * width,
              next * width});
  };
  std::atomic<Index> unclaimed = 0;
  on_threads(threads, [&](Index thread) {
    for (Index block = unclaimed++, next = 0; block < blocks; block = next) {
      next = unclaimed++;
      work_on(block, next);
    }
    // Each thread holds two blocks at most, but a slow one may still be at an early one.
    for (Index i = 0; i < blocks; ++i) work_on(blocks - 1 - (thread / 2 + i) % blocks, blocks);
  });
}

}  // namespace loramuon::cpu
