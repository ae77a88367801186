#pragma once

#include <algorithm>

#include "kernels/operations.h"

namespace loramuon::cpu {

// One side of a GEMM, cut into parts of whole units.
struct Partition {
  Partition(Index whole, Index unit_size, Index longest)
      : extent(whole), unit(unit_size), parts(ceil_div(whole, longest)) {}

  Index units() const { return ceil_div(extent, unit); }
  Index length() const { return parts < units() ? extent / parts : 0; }  // 0 if it is cut finest
  Share part(Index index) const {
    const Share share = share_of(units(), index, parts);
    return {share.begin * unit, std::min(share.count * unit, extent - share.begin * unit)};
  }

  Index extent, unit, parts;
};

// One GEMM of a stack.
inline Matmul matrix_of(Matmul stack, Index index) {
  for (Tensor* operand : {&stack.out, &stack.a, &stack.b}) *operand = operand->matrix(index);
  return stack;
}

// One term of a GEMM that is summed in parts of K. All but the first add to `out`.
inline Matmul part_of_k(Matmul op, const Share& k) {
  op.a = op.a.slice_cols(k.begin, k.count);
  op.b = op.b.slice_rows(k.begin, k.count);
  if (k.begin > 0) op.beta = 1;
  return op;
}

// A micro-batch's rows as stripes, in whole register tiles. Threads keep to their own stripe where
// they can, since a row that another core has written may be as far away as main memory.
inline Partition stripes_of(Index rows, Index threads) {
  constexpr Index kUnit = 12, kFewestRows = 64;
  Partition stripes(rows, kUnit, 1);
  stripes.parts = std::clamp<Index>(rows / kFewestRows, 1, threads);
  return stripes;
}

}  // namespace loramuon::cpu
