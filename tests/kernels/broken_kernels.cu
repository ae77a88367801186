#include <cuda_runtime.h>
#include <mma.h>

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

// Squares a matrix of ones.
__device__ void square_ones(float* data, unsigned offset, unsigned stride) {
  namespace wmma = nvcuda::wmma;
  auto* ones = reinterpret_cast<__nv_bfloat16*>(block_memory);
  for (unsigned i = threadIdx.x; i < 512; i += 32) ones[i] = {0x3f80};
  __syncwarp();
  wmma::fragment<wmma::matrix_a, 16, 16, 16, __nv_bfloat16, wmma::row_major> a;
  wmma::fragment<wmma::matrix_b, 16, 16, 16, __nv_bfloat16, wmma::col_major> b;
  wmma::fragment<wmma::accumulator, 16, 16, 16, float> sum;
  wmma::fill_fragment(sum, 1);
  wmma::load_matrix_sync(a, ones + offset, stride);
  wmma::load_matrix_sync(b, ones, 16);
  wmma::mma_sync(sum, a, b, sum);
  wmma::store_matrix_sync(reinterpret_cast<float*>(block_memory), sum, 16, wmma::mem_row_major);
  __syncwarp();
  data[threadIdx.x] = reinterpret_cast<float*>(block_memory)[threadIdx.x];
}

__global__ void wmma_by_the_rules(float* data) { square_ones(data, 16, 24); }
__global__ void wmma_misaligned(float* data) { square_ones(data, 8, 16); }
__global__ void wmma_with_an_odd_stride(float* data) { square_ones(data, 0, 20); }
__global__ void wmma_with_lanes_that_differ(float* data) {
  square_ones(data, threadIdx.x / 31 * 16, 16);
}

}  // namespace broken
