// Routing, and the GEMMs of experts.
#include "kernels/cpu/kernels.h"
#include "kernels/routing.h"
#include "kernels/work_queue.h"

namespace loramuon::cpu {
namespace {

void multiply_group(const GroupedMatmul& op, Index group, Index threads) {
  const auto [first, count] = op.tokens(group);
  if (count == 0) return;
  Matmul one = op.gemm;
  if (op.sums_over_tokens()) {
    one.out = one.out.matrix(group);
    one.a = one.a.slice_cols(first, count);
    one.b = one.b.slice_rows(first, count);
  } else {
    one.out = one.out.slice_rows(first, count);
    one.a = one.a.slice_rows(first, count);
    one.b = one.b.matrix(group);
  }
  run(one, threads);
}

}  // namespace

// Threads take whole groups in turn, the largest first, if there are enough to even out.
void run(const GroupedMatmul& op, Index threads) {
  auto* groups = thread_scratch<GroupedMatmul, Index>(op.groups());
  Index count = 0;
  for (Index group = 0; group < op.groups(); ++group) {
    if (op.tokens(group).count > 0) groups[count++] = group;
  }
  if (count < 2 * threads) {
    for (Index i = 0; i < count; ++i) multiply_group(op, groups[i], threads);
    return;
  }
  std::sort(groups, groups + count,
            [&](Index a, Index b) { return op.tokens(a).count > op.tokens(b).count; });
  WorkQueue queue(count, threads);
  on_threads(threads, [&](Index thread) {
    queue.take(thread, [&](Index i) { multiply_group(op, groups[i], 1); });
  });
}

void run(const Route& op, Index threads) {
  const Index choices = op.out.experts.batch;
  parallel_for(op.logits.rows, choices * op.logits.cols, threads, [&](Index begin, Index end) {
    for (Index row = begin; row < end; ++row) choose_experts(op, row);
  });
  parallel_for(op.logits.cols, choices * op.logits.rows, threads, [&](Index begin, Index end) {
    for (Index expert = begin; expert < end; ++expert) place_choices(op, expert);
  });
}

void run(const RouteBackward& op, Index threads) {
  parallel_for(op.d_logits.rows, op.d_logits.cols, threads, [&](Index begin, Index end) {
    for (Index row = begin; row < end; ++row) route_row_backward(op, row);
  });
}

}  // namespace loramuon::cpu
