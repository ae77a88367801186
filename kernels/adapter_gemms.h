#pragma once

#include <span>

#include "kernels/operations.h"

namespace loramuon {

// The GEMMs that adapters add to a layer's own, to be done while its rows are in cache. Each `down`
// comes first, and reads columns of its `a`. Each `up` comes last, and adds to columns of its
// `out`. Both may be rounded to integers, as that GEMM is.
struct AdapterGemms {
  std::span<const Matmul> down, up;
};

}  // namespace loramuon
