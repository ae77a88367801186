// GEMMs with a model's weights, which come from far down the memory and are each read once.
#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/packed_matmul.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/tiles-inl.h"
#include "kernels/cpu/weight_blocks.h"
#include "numbers/blocks.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {

constexpr Index kLargestPackedK = 768;

// The block's panels are packed, and the rows of `a` pass them in place.
void multiply_packed_panels(const WeightBlock& block) {
  const Matmul& op = block.op;
  constexpr Index kRowsAtATime = 24;
  const Index k_dim = op.a.cols;
  const Index panels = ceil_div(op.out.cols, kPanel);
  float* packed = thread_scratch<struct PackedColumns>(kLargestPackedK * kBlockColumns);
  for (Index panel = 0; panel < panels; ++panel) {
    const Tensor b = op.b.slice_cols(panel * kPanel, std::min(kPanel, op.b.cols - panel * kPanel));
    pack_panel(packed + panel * k_dim * kPanel, kPanel, b);
  }
  const Index chunks = ceil_div(op.out.rows, kRowsAtATime);
  Lookahead weights(block.next, chunks * panels + 1);
  block.for_each_chunk(kRowsAtATime, [&](Index row, Index rows) HWY_ATTR {
    for (Index column = 0, width = kPanel; column < op.out.cols; column += width) {
      const Index left = op.out.cols - column;
      while (width > std::max(left, kLanes)) width /= 2;
      const Strip strip{op.out.row(row) + column,
                        op.a.row(row),
                        packed + column / kPanel * k_dim * kPanel + column % kPanel,
                        op.out.row_stride,
                        op.a.row_stride,
                        1,
                        kPanel,
                        k_dim,
                        op.alpha,
                        op.beta};
      weights.fetch_some();
      left >= width ? multiply_strip(strip, rows, width) : multiply_edge(strip, rows, left);
    }
  });
}

void multiply_large(const Matmul& op, Index threads) {
  split_k(op, kRunLength, kLargestPackedK, [&](const Matmul& part) {
    share_weight_blocks(part, kBlockColumns, threads,
                        [](const WeightBlock& block) { multiply_packed_panels(block); });
  });
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace loramuon::cpu {

HWY_EXPORT(multiply_packed_panels);
HWY_EXPORT(multiply_large);

void multiply_packed(const WeightBlock& block) {
  HWY_DYNAMIC_DISPATCH(multiply_packed_panels)(block);
}
void packed_matmul(const Matmul& op, Index threads) {
  HWY_DYNAMIC_DISPATCH(multiply_large)(op, threads);
}

}  // namespace loramuon::cpu
#endif
