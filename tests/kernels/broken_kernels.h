// Small kernels for a block of 64 threads, most of them wrong on purpose.
#pragma once

namespace broken {

void write_index(float* data);
void write_four(float* data);
void read_unwritten_shared_memory(float* data);
void barrier_in_one_warp(float* data);
void shuffle_in_half_a_warp(float* data);
void reverse_with_barrier(float* data);
void reverse_without_barrier(float* data);

__global__ void wmma_by_the_rules(float* data);
__global__ void wmma_misaligned(float* data);
__global__ void wmma_with_an_odd_stride(float* data);
__global__ void wmma_with_lanes_that_differ(float* data);

}  // namespace broken
