// Tiles of bf16 in a block's shared memory, and their products on tensor cores. Nothing here relies
// on which lane holds which element of a fragment.
#pragma once

#include <cuda_bf16.h>
#include <mma.h>
#include <type_traits>

#include "kernels/cuda/pack.cuh"

namespace loramuon::cuda {

// Rows are padded by 16 bytes, which spreads them over the banks.
template <class T, int kRowCount, int kColCount>
struct alignas(32) Tile {
  static constexpr int kRows = kRowCount, kCols = kColCount;
  static constexpr unsigned kStride = kCols + 16 / sizeof(T);
  T values[kRows][kStride];
};

#if !defined(__CUDA_ARCH__) || __CUDA_ARCH__ >= 800
#define LORAMUON_HAS_TENSOR_CORES

namespace wmma = nvcuda::wmma;
constexpr int kSide = 16;  // of a fragment
using Accumulator = wmma::fragment<wmma::accumulator, kSide, kSide, kSide, float>;

// The square at (row, col) of a tile, or with kTransposed of its transpose.
template <class Use, bool kTransposed, class Source>
__device__ auto fragment_of(const Source& tile, int row, int col) {
  wmma::fragment<Use, kSide, kSide, kSide, __nv_bfloat16,
                 std::conditional_t<kTransposed, wmma::col_major, wmma::row_major>>
      fragment;
  const BFloat16* corner = kTransposed ? &tile.values[col][row] : &tile.values[row][col];
  wmma::load_matrix_sync(fragment, reinterpret_cast<const __nv_bfloat16*>(corner), Source::kStride);
  return fragment;
}

__device__ inline int warp_in_block() { return static_cast<int>(thread_in_block() / kWarp); }

// One head of the rows of `x` from `first` on, with zeros past its end.
template <int kRows, int kHead>
__device__ void load_tile(Tile<BFloat16, kRows, kHead>& tile, const Tensor& x, Index first,
                          Index head) {
  for (auto i = static_cast<int>(thread_in_block()) * kPack; i < kRows * kHead;
       i += kBlock * kPack) {
    const int row = i / kHead;
    uint4 pack = make_uint4(0, 0, 0, 0);
    if (first + row < x.rows)
      pack =
          *reinterpret_cast<const uint4*>(x.row<BFloat16>(first + row) + head * kHead + i % kHead);
    *reinterpret_cast<uint4*>(&tile.values[row][i % kHead]) = pack;
  }
}

// out = a b^T, a fragment to a warp.
template <int kRows, int kCols, class Left, class Right>
__device__ void multiply_tiles(Tile<float, kRows, kCols>& out, const Left& a, const Right& b) {
  static_assert(kRows * kCols <= kWarpsPerBlock * kSide * kSide);
  const int row = warp_in_block() / (kCols / kSide) * kSide;
  const int col = warp_in_block() % (kCols / kSide) * kSide;
  if (row >= kRows) return;
  Accumulator sum;
  wmma::fill_fragment(sum, 0.0F);
  for (int k = 0; k < Left::kCols; k += kSide)
    wmma::mma_sync(sum, fragment_of<wmma::matrix_a, false>(a, row, k),
                   fragment_of<wmma::matrix_b, true>(b, k, col), sum);
  wmma::store_matrix_sync(&out.values[row][col], sum, out.kStride, wmma::mem_row_major);
}

// A sum of products [kRows, kHead] in fp32, held in the registers of the block's warps.
template <int kRows, int kHead>
class TileSum {
 public:
  __device__ TileSum() {
    for (Accumulator& sum : sums_) wmma::fill_fragment(sum, 0.0F);
  }

  // Adds a b, or with kTransposed a^T b.
  template <bool kTransposed, class Left, class Right>
  __device__ void add(const Left& a, const Right& b) {
    for (int k = 0; k < Right::kRows; k += kSide) {
      const auto left = fragment_of<wmma::matrix_a, kTransposed>(a, row(), k);
      for (int i = 0; i < kEach; ++i)
        wmma::mma_sync(sums_[i], left, fragment_of<wmma::matrix_b, false>(b, k, col(i)), sums_[i]);
    }
  }

  // To one head of the rows of `x` from `first` on. It passes through the start of the shared
  // memory, which must be free.
  __device__ void store(const Tensor& x, Index first, Index head) const {
    float* square = reinterpret_cast<float*>(block_memory) + Index{warp_in_block()} * kSide * kSide;
    const Index own_row = first + row() + lane_in_warp() / 2;
    for (int i = 0; i < kEach; ++i) {
      wmma::store_matrix_sync(square, sums_[i], kSide, wmma::mem_row_major);
      __syncwarp();
      Pack<kPack> pack;
      for (int k = 0; k < kPack; ++k) pack[k] = square[lane_in_warp() * kPack + k];
      if (own_row < x.rows)
        pack.store(Values(x, 0, own_row) + (head * kHead + col(i) + lane_in_warp() % 2 * kPack));
      __syncwarp();
    }
  }

 private:
  static constexpr int kBands = kRows / kSide, kEach = kBands * (kHead / kSide) / kWarpsPerBlock;
  __device__ static int row() { return warp_in_block() % kBands * kSide; }
  __device__ static int col(int i) { return (warp_in_block() / kBands * kEach + i) * kSide; }

  Accumulator sums_[kEach];
};

#endif

}  // namespace loramuon::cuda
