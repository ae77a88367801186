// Launching, reductions and vector access for the kernels.
#pragma once

#include <algorithm>
#include <cmath>
#include <initializer_list>

#include "kernels/cuda/context.h"
#include "numbers/blocks.h"

extern __shared__ double block_memory[];

namespace loramuon::cuda {

constexpr int kWarp = 32;
constexpr int kBlock = 256;
constexpr int kWarpsPerBlock = kBlock / kWarp;
// Kernels loop over their work, so that any size fits this many blocks.
constexpr Index kMostBlocks = Index{1} << 20;

struct Grid {
  Index blocks;
  std::size_t block_bytes = kBlock * sizeof(double);  // of `block_memory`

  Grid(Index count) : blocks(count) {}  // NOLINT(google-explicit-constructor)
  Grid(Index count, std::size_t bytes) : blocks(count), block_bytes(bytes) {}
};

template <class... Parameters, class... Arguments>
void launch(Context& context, void (*kernel)(Parameters...), Grid grid,
            const Arguments&... arguments) {
  if (grid.blocks == 0) return;
  cudaLaunchConfig_t config{};
  config.gridDim = dim3(static_cast<unsigned>(std::min(grid.blocks, kMostBlocks)));
  config.blockDim = dim3(kBlock);
  config.dynamicSmemBytes = grid.block_bytes;
  config.stream = context.stream;
  check(cudaLaunchKernelEx(&config, kernel, arguments...), "a kernel launch");
  ++context.launches;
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

// One float, or four that move as one 16-byte access.
template <int kCount>
struct Pack {
  static constexpr int kSize = kCount;
  float values[kCount];

  __device__ float& operator[](int i) { return values[i]; }
  __device__ float operator[](int i) const { return values[i]; }

  __device__ static Pack load(const float* from) {
    if constexpr (kCount == 1) {
      return {{*from}};
    } else {
      const float4 four = *reinterpret_cast<const float4*>(from);
      return {{four.x, four.y, four.z, four.w}};
    }
  }
  __device__ void store(float* to) const {
    if constexpr (kCount == 1) {
      *to = values[0];
    } else {
      *reinterpret_cast<float4*>(to) = make_float4(values[0], values[1], values[2], values[3]);
    }
  }
};

// A team's threads share [0, count): body(zeros, i) takes the pack at i, of the type of `zeros`.
// Each element goes to the same thread in every call.
template <int kTeam, class Body>
__device__ void for_each_pack(Index count, bool aligned, const Body& body) {
  const Index member = thread_in_block() % kTeam;
  const Index packed = aligned ? count / 4 * 4 : 0;
  for (Index i = member * 4; i < packed; i += Index{kTeam} * 4) body(Pack<4>{}, i);
  for (Index i = packed + member; i < count; i += kTeam) body(Pack<1>{}, i);
}

// Whether every row of every present tensor starts on a 16-byte boundary.
inline bool rows_aligned(std::initializer_list<Tensor> tensors) {
  return std::all_of(tensors.begin(), tensors.end(), [](const Tensor& x) {
    return !x ||
           (x.address % 16 == 0 && x.col_stride == 1 && (x.rows == 1 || x.row_stride % 4 == 0) &&
            (x.batch == 1 || x.batch_stride % 4 == 0));
  });
}

// Element i of a stack, counted in row-major order.
struct Position {
  Index matrix, row, col;
  __device__ Position(const Tensor& shape, Index i)
      : matrix(i / shape.cols / shape.rows),
        row(i / shape.cols % shape.rows),
        col(i % shape.cols) {}
  template <class T = float>
  __device__ T& in(const Tensor& x) const {
    return x.at<T>(matrix, row, col);
  }
  __device__ float read(const Tensor& x) const {
    return value_in(x.dtype, x.data(),
                    x.skipped + matrix * x.batch_stride + row * x.row_stride + col * x.col_stride);
  }
};

}  // namespace loramuon::cuda
