// How threads share a GEMM with a model's weights, which come from far down the memory.
#pragma once

#include "kernels/cpu/kernels.h"

namespace loramuon::cpu {

// A few columns of the weights. They are packed once and stay in L2 while the rows go by them.
struct WeightBlock {
  Matmul op;
  Tensor next;   // the weights that this thread packs next, if any
  Share stripe;  // the rows to multiply
  std::atomic_ref<Index> rows_taken;
  Index column, next_column;  // where these weights and the next begin

  // Calls work(first row, rows) until none is left. Other threads may take some of them.
  template <class Work>
  void for_each_chunk(Index rows, const Work& work) const {
    for (Index row = 0; (row = rows_taken.fetch_add(rows)) < stripe.count;)
      work(stripe.begin + row, std::min(rows, stripe.count - row));
  }
};

// The GEMM as a sum of even parts, none with a K above `largest_k`, that begin at whole units.
void split_k(const Matmul& op, Index unit, Index largest_k, Callback<const Matmul&> take);

// Threads take blocks of `width` columns in turn. Cores differ in speed, so one that finds none
// left joins another's block. Weights that are packed already cost little to read again, so each
// stripe of rows then has blocks of its own.
void share_weight_blocks(const Matmul& op, Index width, Index threads,
                         Callback<const WeightBlock&> multiply);

// One block by plain register tiles.
void multiply_packed(const WeightBlock& block);

}  // namespace loramuon::cpu
