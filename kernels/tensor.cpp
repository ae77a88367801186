#include "kernels/tensor.h"

#include <fmt/format.h>

#include <stdexcept>

namespace loramuon {

bool Tensor::contiguous() const {
  const bool by_rows = (cols == 1 || col_stride == 1) && (rows == 1 || row_stride == cols);
  const bool by_cols = (rows == 1 || row_stride == 1) && (cols == 1 || col_stride == rows);
  return (by_rows || by_cols) && (batch <= 1 || batch_stride == rows * cols);
}

Tensor Tensor::reshape(Index new_batch, Index new_rows, Index new_cols) const {
  if (address == 0) return {};
  if (!contiguous() || new_batch * new_rows * new_cols > size()) {
    throw std::logic_error(
        fmt::format("cannot view {} as [{}, {}, {}]", describe(), new_batch, new_rows, new_cols));
  }
  return dense(address, new_batch, new_rows, new_cols, dtype);
}

std::string Tensor::describe() const {
  if (address == 0) return "absent";
  return fmt::format("[{}, {}, {}]{}", batch, rows, cols, column_major() ? " column-major" : "");
}

void Tensor::fail_slice(Index begin, Index count) const {
  throw std::logic_error(fmt::format("slice {}+{} lies outside {}", begin, count, describe()));
}

}  // namespace loramuon
