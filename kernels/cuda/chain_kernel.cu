#include "kernels/cuda/chain.h"
#include "kernels/cuda/launch.cuh"
#include "kernels/scalar_math.h"

namespace loramuon::cuda {
namespace {

__device__ void run_link(const ChainLink& link, Index matrix) {
  const auto at = [&](const ChainLink::Stack& x, Index i, Index j) -> float& {
    return x.values[matrix * x.batch_stride + i * x.row_stride + j * x.col_stride];
  };
  double squares = 0;
  for (Index entry = thread_in_block(); entry < Index{link.rows} * link.cols; entry += kBlock) {
    const Index i = entry / link.cols;
    const Index j = entry % link.cols;
    if (link.kind == ChainLink::Kind::product) {
      float sum = 0;
      for (Index k = 0; k < link.depth; ++k) sum += at(link.x, i, k) * at(link.y, k, j);
      const float beta = link.beta.constant;
      at(link.out, i, j) = link.alpha.constant * sum + (beta != 0 ? beta * at(link.out, i, j) : 0);
      continue;
    }
    const float x = link.x.values != nullptr ? at(link.x, i, j) : 0;
    const float y = link.y.values != nullptr ? at(link.y, i, j) : 0;
    if (link.kind == ChainLink::Kind::norm) {
      squares += static_cast<double>(x) * x;
    } else if (link.kind == ChainLink::Kind::map) {
      at(link.out, i, j) = evaluate(link.function, x, y, link.alpha.of(matrix));
    } else {
      at(link.out, i, j) = link.alpha.of(matrix) * x + link.beta.of(matrix) * y +
                           (i == j ? link.diagonal.of(matrix) : 0);
    }
  }
  if (link.kind != ChainLink::Kind::norm) return;
  squares = block_reduce(squares);
  if (thread_in_block() == 0) at(link.out, 0, 0) = static_cast<float>(sqrt(squares));
}

__global__ void chain_kernel(const __grid_constant__ ChainLinks chain, Index matrices) {
  for_each_item<kBlock>(matrices, [&](Index matrix) {
    for (int i = 0; i < chain.count; ++i) {
      run_link(chain.links[i], matrix);
      __syncthreads();
    }
  });
}

}  // namespace

void launch_chain(const ChainLinks& links, Index matrices, const Traffic& traffic,
                  Context& context) {
  launch(context, chain_kernel, matrices, traffic, links, matrices);
}

}  // namespace loramuon::cuda
