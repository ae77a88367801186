// What a launch costs, as scripts/gpu-cost.sh counts it.
#pragma once

#include <algorithm>
#include <vector>

#include "kernels/tensor.h"

namespace loramuon::cuda {

// Each byte counts once if it is read, and once if it is written, however often caches serve it.
// Where ids choose the rows, it is as if no two were the same.
struct Traffic {
  Index bytes;
  double flops;  // of cuBLAS's products. Those of attention depend on the segments

  Traffic(const std::vector<Tensor>& read, const std::vector<Tensor>& written,
          double product_flops = 0)
      : bytes(distinct_bytes(read) + distinct_bytes(written)), flops(product_flops) {}

 private:
  static Index bytes_of(const Tensor& x) {
    return bytes_in(
        x.dtype, (x.batch_stride != 0 ? x.batch : 1) * (x.row_stride != 0 ? x.rows : 1) * x.cols);
  }
  static Index distinct_bytes(const std::vector<Tensor>& tensors) {
    Index total = 0;
    for (auto x = tensors.begin(); x != tensors.end(); ++x) {
      const auto is_same = [&](const Tensor& other) {
        return other.address == x->address && bytes_of(other) == bytes_of(*x);
      };
      if (*x && std::none_of(tensors.begin(), x, is_same)) total += bytes_of(*x);
    }
    return total;
  }
};

inline Tensor only_if(bool holds, const Tensor& x) { return holds ? x : Tensor(); }
inline Tensor rows_chosen(const Tensor& table, Index count) {
  return table.first_rows(std::min(count, table.rows));
}
inline Tensor values_of(const Scalar& scalar, Index batch = 1) {
  return Tensor::dense(reinterpret_cast<std::uintptr_t>(scalar.values),
                       scalar.stride != 0 ? batch : 1, 1, 1);
}

}  // namespace loramuon::cuda
