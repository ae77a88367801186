#include <cuda_runtime.h>

#include "tests/kernels/broken_kernels.h"

extern __shared__ double block_memory[];

namespace broken {

__global__ void write_index(float* data) { data[threadIdx.x] = static_cast<float>(threadIdx.x); }

__global__ void write_four(float* data) {
  *reinterpret_cast<float4*>(data) = make_float4(1, 2, 3, 4);
}

__global__ void read_unwritten_shared_memory(float* data) {
  data[threadIdx.x % 64] = static_cast<float>(block_memory[threadIdx.x]);
}

__global__ void barrier_in_one_warp(float* data) {
  if (threadIdx.x < 32) __syncthreads();
  write_index(data);
}

__global__ void shuffle_in_half_a_warp(float* data) {
  if (threadIdx.x < 16) data[threadIdx.x] = __shfl_xor_sync(0xffffffffU, 1.0F, 1);
}

__global__ void reverse_with_barrier(float* data) {
  block_memory[63 - threadIdx.x] = threadIdx.x;
  __syncthreads();
  read_unwritten_shared_memory(data);
}

__global__ void reverse_without_barrier(float* data) {
  block_memory[63 - threadIdx.x] = threadIdx.x;
  read_unwritten_shared_memory(data);
}

}  // namespace broken
