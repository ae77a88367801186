#pragma once

#include <cstdint>
#include <string>
#include "numbers/dtype.h"

namespace loramuon {

// Part `part` of `total` items dealt to `parts` takers as evenly as can be.
struct Share {
  Index begin = 0;
  Index count = 0;
};
constexpr Share share_of(Index total, Index part, Index parts) {
  const Index begin = ceil_div(total * part, parts);
  return {begin, ceil_div(total * (part + 1), parts) - begin};
}

// A view of a stack of matrices [batch, rows, cols] in device memory, which it does not own.
// Strides count elements. Only backends may read through the address. A default Tensor is absent.
struct Tensor {
  std::uintptr_t address = 0;
  DType dtype = DType::f32;
  Index batch = 0, rows = 0, cols = 0;
  Index batch_stride = 0, row_stride = 0, col_stride = 0;
  Index skipped = 0;  // of the values of a first block, since a slice may begin inside one

  static Tensor dense(std::uintptr_t address, Index batch, Index rows, Index cols,
                      DType dtype = DType::f32) {
    return {address, dtype, batch, rows, cols, rows * cols, cols, 1};
  }

  LORAMUON_SHARED explicit operator bool() const { return address != 0; }
  LORAMUON_SHARED Index size() const { return batch * rows * cols; }
  Index bytes() const { return bytes_in(dtype, size()); }

  template <class T = float>
  LORAMUON_SHARED T* data() const {
    return reinterpret_cast<T*>(address);
  }
  template <class T = float>
  LORAMUON_SHARED T* row(Index i) const {
    return data<T>() + i * row_stride;
  }
  // The rows of all matrices, counted through.
  LORAMUON_SHARED Index lines() const { return batch * rows; }
  template <class T = float>
  LORAMUON_SHARED T* line(Index i) const {
    return batch == 1 ? row<T>(i) : &at<T>(i / rows, i % rows, 0);
  }
  template <class T = float>
  LORAMUON_SHARED T& at(Index matrix, Index i, Index j) const {
    return data<T>()[matrix * batch_stride + i * row_stride + j * col_stride];
  }

  // The transpose of each matrix.
  Tensor t() const {
    return {address, dtype, batch, cols, rows, batch_stride, col_stride, row_stride, skipped};
  }
  Tensor slice_batch(Index begin, Index count) const {
    return slice(&Tensor::batch, batch_stride, begin, count);
  }
  Tensor slice_rows(Index begin, Index count) const {
    return slice(&Tensor::rows, row_stride, begin, count);
  }
  Tensor slice_cols(Index begin, Index count) const {
    return slice(&Tensor::cols, col_stride, begin, count);
  }
  Tensor matrix(Index index) const { return slice_batch(index, 1); }
  Tensor first_rows(Index count) const { return slice_rows(0, count); }

  // A matrix as a stack of `count` equal chunks of its columns.
  Tensor chunks(Index count) const {
    return {address,    dtype,     count, rows, cols / count, cols / count * col_stride,
            row_stride, col_stride};
  }
  // A matrix as a stack of its rows.
  Tensor stacked_rows() const { return {address, dtype, rows, 1, cols, row_stride, row_stride, 1}; }
  // A single matrix seen `count` times.
  Tensor repeat(Index count) const {
    return {address, dtype, count, rows, cols, 0, row_stride, col_stride};
  }
  // A single row seen `count` times.
  Tensor repeat_row(Index count) const {
    return {address, dtype, batch, count, cols, batch_stride, 0, col_stride};
  }
  // The start of a contiguous view's memory under a new, row-major shape.
  Tensor reshape(Index new_batch, Index new_rows, Index new_cols) const;
  Tensor flat() const { return reshape(1, 1, size()); }

  bool column_major() const { return col_stride != 1; }
  bool contiguous() const;
  bool same_shape(const Tensor& other) const {
    return batch == other.batch && rows == other.rows && cols == other.cols;
  }
  std::string describe() const;

 private:
  Tensor slice(Index Tensor::*extent, Index stride, Index begin, Index count) const {
    if (address == 0) return {};
    if (begin < 0 || count < 0 || begin + count > this->*extent) fail_slice(begin, count);
    Tensor part = *this;
    const Index offset = skipped + begin * stride;
    part.address += static_cast<std::uintptr_t>(bytes_in(dtype, offset));
    if (is_quantized(dtype)) part.skipped = offset % block_length(dtype);
    part.*extent = count;
    return part;
  }
  [[noreturn]] void fail_slice(Index begin, Index count) const;
};

// A constant, times an optional value in device memory. Whatever changes from step to step lives
// on the device, so that a recorded step can be replayed.
struct Scalar {
  float constant = 0;
  const float* values = nullptr;
  Index stride = 0;

  Scalar(float value = 0) : constant(value) {}  // NOLINT(google-explicit-constructor)
  // One value for all matrices of a stack [1, 1, 1], or one for each [batch, 1, 1].
  Scalar(const Tensor& tensor)  // NOLINT(google-explicit-constructor)
      : constant(1), values(tensor.data()), stride(tensor.batch > 1 ? tensor.batch_stride : 0) {}

  Scalar operator*(double factor) const {
    Scalar scaled = *this;
    scaled.constant = static_cast<float>(constant * factor);
    return scaled;
  }
  // Without the values of the first matrices.
  Scalar from(Index matrix) const {
    Scalar rest = *this;
    if (values != nullptr) rest.values += matrix * stride;
    return rest;
  }
  LORAMUON_SHARED float of(Index matrix) const {
    return values != nullptr ? constant * values[matrix * stride] : constant;
  }
};

}  // namespace loramuon
