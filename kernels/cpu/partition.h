#pragma once

#include <algorithm>

#include "kernels/tensor.h"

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

}  // namespace loramuon::cpu
