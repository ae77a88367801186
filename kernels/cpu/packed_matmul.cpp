// Products with a model's weights, which come from far down the memory and are each read once.
#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/packed_matmul.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/tiles-inl.h"
#include "numbers/blocks.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {
namespace {

constexpr Index kDeepestPacked = 768, kPackedColumns = kPanel == 64 ? 2 * kColumnUnit : kColumnUnit;

// A few panels of `b` are packed once and stay in L2, while all rows of `a` pass them in place.
void multiply_by_packed_columns(const Matmul& op, const Tensor& next) {
  constexpr Index kRowsAtATime = 48;
  const Index depth = op.a.cols;
  const Index panels = ceil_div(op.out.cols, kPanel);
  float* packed = thread_scratch<struct PackedColumns>(kDeepestPacked * kPackedColumns);
  for (Index panel = 0; panel < panels; ++panel) {
    const Tensor b = op.b.slice_cols(panel * kPanel, std::min(kPanel, op.b.cols - panel * kPanel));
    pack_panel(packed + panel * depth * kPanel, kPanel, b);
  }
  const Index chunks = ceil_div(op.out.rows, kRowsAtATime);
  Lookahead weights = next ? Lookahead(next, chunks * panels + 1) : Lookahead();
  for (Index row = 0; row < op.out.rows; row += kRowsAtATime) {
    const Index rows = std::min(kRowsAtATime, op.out.rows - row);
    for (Index column = 0, width = kPanel; column < op.out.cols; column += width) {
      const Index left = op.out.cols - column;
      while (width > std::max(left, kLanes)) width /= 2;
      const Strip strip{op.out.row(row) + column,
                        op.a.row(row),
                        packed + column / kPanel * depth * kPanel + column % kPanel,
                        op.out.row_stride,
                        op.a.row_stride,
                        1,
                        kPanel,
                        depth,
                        op.alpha,
                        op.beta};
      weights.fetch_some();
      left >= width ? multiply_strip(strip, rows, width) : multiply_edge(strip, rows, left);
    }
  }
}

}  // namespace

void multiply_large(const Matmul& op) {
  for_each_weight_block(op, kRunLength, kDeepestPacked / kRunLength, kPackedColumns,
                        [](const Matmul& block, Index /*k*/, const Tensor& next) {
                          multiply_by_packed_columns(block, next);
                        });
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace loramuon::cpu {

HWY_EXPORT(multiply_large);

void packed_matmul(const Matmul& op) { HWY_DYNAMIC_DISPATCH(multiply_large)(op); }

}  // namespace loramuon::cpu
#endif
