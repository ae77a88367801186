// Launching kernels, and reductions within them.
#pragma once

#include <algorithm>
#include <cmath>

#include "kernels/cuda/context.h"

extern __shared__ __align__(128) double block_memory[];

namespace loramuon::cuda {

constexpr int kWarp = 32;
constexpr int kBlock = 256;
constexpr int kWarpsPerBlock = kBlock / kWarp;
// Kernels loop over their work, so that any size fits this many blocks.
constexpr Index kMostBlocks = Index{1} << 20;

constexpr std::size_t kBlockBytesUnasked = std::size_t{48} << 10U;

struct Grid {
  Index blocks;
  std::size_t block_bytes = kBlock * sizeof(double);  // of `block_memory`

  Grid(Index count) : blocks(count) {}  // NOLINT(google-explicit-constructor)
  Grid(Index count, std::size_t bytes) : blocks(count), block_bytes(bytes) {}
};

template <class... Parameters, class... Arguments>
void launch(Context& context, void (*kernel)(Parameters...), Grid grid, const Traffic& traffic,
            const Arguments&... arguments) {
  if (grid.blocks == 0) return;
  if (grid.block_bytes > kBlockBytesUnasked) {
    check(cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize,
                               static_cast<int>(grid.block_bytes)),
          "asking for shared memory");
  }
  cudaLaunchConfig_t config{};
  config.gridDim = dim3(static_cast<unsigned>(std::min(grid.blocks, kMostBlocks)));
  config.blockDim = dim3(kBlock);
  config.dynamicSmemBytes = grid.block_bytes;
  config.stream = context.stream;
  check(cudaLaunchKernelEx(&config, kernel, arguments...), "a kernel launch");
  context.count(traffic);
}

inline Index blocks_for_threads(Index threads) { return ceil_div(threads, kBlock); }
inline Index blocks_for_warps(Index warps) { return ceil_div(warps, kWarpsPerBlock); }

__device__ inline Index thread_in_block() { return threadIdx.x; }
__device__ inline Index lane_in_warp() { return threadIdx.x % kWarp; }

// Calls body(i) for each i in [0, count), on all `kTeam` neighbouring threads that share it.
template <int kTeam, class Body>
__device__ void for_each_item(Index count, const Body& body) {
  constexpr Index kTeams = kBlock / kTeam;
  const Index stride = gridDim.x * kTeams;
  for (Index i = blockIdx.x * kTeams + thread_in_block() / kTeam; i < count; i += stride) body(i);
}

struct Sum {
  template <class T>
  __device__ T operator()(T a, T b) const {
    return a + b;
  }
};
struct Maximum {
  template <class T>
  __device__ T operator()(T a, T b) const {
    return a > b ? a : b;
  }
};

// Over each team of lanes, in a fixed order; all of them get the result. The whole warp must call.
template <int kTeam = kWarp, class T, class Join = Sum>
__device__ T warp_reduce(T value, Join join = {}) {
  for (int distance = kTeam / 2; distance > 0; distance /= 2) {
    value = join(value, __shfl_xor_sync(0xffffffffU, value, distance));
  }
  return value;
}

// The same over the block. It is also a barrier.
template <class T, class Join = Sum>
__device__ T block_reduce(T value, Join join = {}) {
  value = warp_reduce(value, join);
  if (lane_in_warp() == 0) block_memory[thread_in_block() / kWarp] = value;
  __syncthreads();
  auto result = static_cast<T>(block_memory[0]);
  for (int warp = 1; warp < kWarpsPerBlock; ++warp) {
    result = join(result, static_cast<T>(block_memory[warp]));
  }
  __syncthreads();  // before the next call overwrites it
  return result;
}

}  // namespace loramuon::cuda
