#pragma once

#include <algorithm>
#include <limits>

#include "kernels/error.h"
#include "kernels/tensor.h"

namespace loramuon {

// Hands out tensors from one block of device memory, and never more than it has. Constructors take
// their tensors from an arena and touch no memory, so building against a default arena, which has
// none, measures the block.
class Arena {
 public:
  static constexpr Index kAlignment = 256;

  Arena() = default;
  explicit Arena(const Tensor& block) : base_(block.address), capacity_(block.bytes()) {}

  Tensor take(Index batch, Index rows, Index cols, DType dtype = DType::f32) {
    const double wanted =
        static_cast<double>(batch) * static_cast<double>(rows) * static_cast<double>(cols);
    if (wanted + static_cast<double>(used_) > kMostElements) {
      throw InputError(
          "the job needs over a petabyte of memory: lower model.width, model.layers, "
          "train.batch_size or train.sequence_length");
    }
    const Tensor tensor =
        Tensor::dense(base_ + static_cast<std::uintptr_t>(used_), batch, rows, cols, dtype);
    if (used_ + tensor.bytes() > capacity_)
      throw std::logic_error(
          fmt::format("{} overflows an arena of {} bytes", tensor.describe(), capacity_));
    used_ += round_up(tensor.bytes(), kAlignment);
    peak_ = std::max(peak_, used_);
    return tensor;
  }
  Tensor take(Index rows, Index cols, DType dtype = DType::f32) {
    return take(1, rows, cols, dtype);
  }
  // The same shape, type and orientation as `model`.
  Tensor take_like(const Tensor& model) {
    return model.column_major() ? take(model.batch, model.cols, model.rows, model.dtype).t()
                                : take(model.batch, model.rows, model.cols, model.dtype);
  }
  Tensor take_scalars(Index count) { return take(count, 1, 1); }

  // Lets later tensors reuse all memory of this arena: for scratch that is never live together.
  void rewind() { used_ = 0; }
  Index bytes() const { return peak_; }
  // Sets `bytes` aside as an arena of its own.
  Arena carve(Index bytes) { return Arena(take(1, ceil_div(bytes, size_of(DType::f32)))); }

 private:
  static constexpr double kMostElements = 1e15;
  std::uintptr_t base_ = kAlignment;
  Index capacity_ = std::numeric_limits<Index>::max();
  Index used_ = 0;
  Index peak_ = 0;
};

struct Arenas {
  Arena lasting;  // starts as zeros
  Arena scratch;  // holds nothing from one phase of a step to the next
  Index bytes() const { return lasting.bytes() + scratch.bytes(); }
};

}  // namespace loramuon
