// Routing, and the GEMMs of experts. cuBLAS needs their sizes on the host, so they have a kernel.
#include "kernels/cuda/pack.cuh"
#include "kernels/routing.h"

namespace loramuon::cuda {
namespace {

// A block takes a tile of the result, and each thread a square of kEach x kEach in it.
constexpr int kGroupTile = 64, kGroupDepth = 16, kEach = 4;

// What one group multiplies: some rows of `a`, or some of the terms of each sum.
struct GroupPart {
  Index out_matrix, b_matrix;
  Share rows, terms;

  __device__ GroupPart(const GroupedMatmul& op, Index group)
      : out_matrix(op.sums_over_tokens() ? group : 0),
        b_matrix(group - out_matrix),
        rows(op.sums_over_tokens() ? Share{0, op.gemm.a.rows} : op.tokens(group)),
        terms(op.sums_over_tokens() ? op.tokens(group) : Share{0, op.gemm.a.cols}) {}
};

__device__ void multiply_group_tile(const Matmul& op, const GroupPart& part, Index row, Index col) {
  auto* a = reinterpret_cast<float*>(block_memory);  // [kGroupDepth, kGroupTile]
  float* b = a + kGroupDepth * kGroupTile;           // the same
  const Index rows_end = part.rows.begin + part.rows.count;
  const Index terms_end = part.terms.begin + part.terms.count;
  const Index own_row = thread_in_block() / (kGroupTile / kEach) * kEach;
  const Index own_col = thread_in_block() % (kGroupTile / kEach) * kEach;
  float sums[kEach][kEach] = {};
  for (Index first = part.terms.begin; first < terms_end; first += kGroupDepth) {
    for (Index i = thread_in_block(); i < Index{kGroupDepth} * kGroupTile; i += kBlock) {
      const Index k = first + i % kGroupDepth;
      const Index side = i / kGroupDepth;
      const Index place = i % kGroupDepth * kGroupTile + side;
      a[place] = k < terms_end && row + side < rows_end
                     ? Position(0, row + side, k).read<Pack<1>>(op.a)[0]
                     : 0;
      b[place] = k < terms_end && col + side < op.b.cols
                     ? Position(part.b_matrix, k, col + side).read<Pack<1>>(op.b)[0]
                     : 0;
    }
    __syncthreads();
    for (int k = 0; k < kGroupDepth && row + own_row < rows_end && col + own_col < op.b.cols; ++k) {
      for (int i = 0; i < kEach; ++i) {
        for (int j = 0; j < kEach; ++j)
          sums[i][j] += a[k * kGroupTile + own_row + i] * b[k * kGroupTile + own_col + j];
      }
    }
    __syncthreads();
  }
  for (int i = 0; i < kEach; ++i) {
    for (int j = 0; j < kEach; ++j) {
      if (row + own_row + i >= rows_end || col + own_col + j >= op.b.cols) continue;
      const Values out = Position(part.out_matrix, row + own_row + i, col + own_col + j).in(op.out);
      out.set(op.alpha * sums[i][j] + (op.beta != 0 ? op.beta * out.get() : 0));
    }
  }
}

__global__ void grouped_matmul_kernel(GroupedMatmul op) {
  const Index strips = ceil_div(op.gemm.out.cols, kGroupTile);
  for_each_item<kBlock>(op.groups() * strips, [&](Index item) {
    const GroupPart part(op, item / strips);
    for (Index done = 0; done < part.rows.count; done += kGroupTile)
      multiply_group_tile(op.gemm, part, part.rows.begin + done, item % strips * kGroupTile);
  });
}

__global__ void choose_experts_kernel(Route op) {
  for_each_item<1>(op.logits.rows, [&](Index row) { choose_experts(op, row); });
}

__global__ void place_choices_kernel(Route op) {
  for_each_item<1>(op.logits.cols, [&](Index expert) { place_choices(op, expert); });
}

__global__ void route_backward_kernel(RouteBackward op) {
  for_each_item<1>(op.d_logits.rows, [&](Index row) { route_row_backward(op, row); });
}

}  // namespace

void run(const GroupedMatmul& op, Context& context) {
  const Matmul& gemm = op.gemm;
  launch(context, grouped_matmul_kernel,
         {op.groups() * ceil_div(gemm.out.cols, kGroupTile),
          sizeof(float) * 2 * kGroupDepth * kGroupTile},
         {{gemm.a, gemm.b, op.offsets, only_if(gemm.beta != 0, gemm.out)},
          {gemm.out},
          2.0 * static_cast<double>(gemm.a.size() * gemm.b.cols)},
         op);
}

void run(const Route& op, Context& context) {
  const Routing& out = op.out;
  launch(context, choose_experts_kernel, blocks_for_threads(op.logits.rows),
         {{op.logits}, {out.experts, out.logsumexp}}, op);
  launch(
      context, place_choices_kernel, blocks_for_threads(op.logits.cols),
      {{op.logits, out.experts, out.logsumexp}, {out.places, out.offsets, out.rows, out.weights}},
      op);
}

void run(const RouteBackward& op, Context& context) {
  const Routing& routing = op.forward.out;
  launch(context, route_backward_kernel, blocks_for_threads(op.d_logits.rows),
         {{op.forward.logits, op.d_log_weights, routing.logsumexp, routing.experts, routing.places},
          {op.d_logits}},
         op);
}

}  // namespace loramuon::cuda
