#pragma once

#include "kernels/cpu/attention_tiles.h"

namespace loramuon::cpu {

// AttendBackward in Precision::int8, a tile at a time.
class IntegerAttention {
 public:
  static constexpr Index kColumns = 64, kLargestHead = 768;

  // With a saved softmax, fp32 has less to do.
  static bool suits(const Attend& op) {
    return op.in.precision == Precision::int8 && !op.saved_softmax && op.in.group() <= kColumns &&
           op.in.head_size <= kLargestHead;
  }

  // Rounds the keys and the values.
  IntegerAttention(const AttendBackward& op, Index threads);

  // A tile takes all heads of a key head, so that it has few queries and its masked corner is
  // small.
  TileShape tile_shape() const {
    return {kColumns / op_.forward.in.group(), op_.forward.in.group()};
  }
  // Adds to `d_key` and `d_value`, which are one head's.
  void backward(const QueryTile& tile, const Tensor& d_key, const Tensor& d_value) const;

 private:
  const AttendBackward& op_;
  std::byte* rounded_;  // in a layout that depends on the instruction set
};

}  // namespace loramuon::cpu
