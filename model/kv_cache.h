#pragma once

#include "kernels/arena.h"
#include "kernels/device.h"
#include "model/architecture.h"

namespace loramuon {

// The keys and values of tokens that generation has passed through the model, a row for each.
// Whoever generates decides which rows belong to which sequence: see Continuation.
class KvCache {
 public:
  KvCache(Arenas& arenas, const Architecture& shape, Index rows, DType dtype)
      : keys_(arenas.lasting.take(shape.layers, rows, shape.kv_dim(), dtype)),
        values_(arenas.lasting.take_like(keys_)) {}

  Index rows() const { return keys_.rows; }
  // [rows, kv_dim]
  Tensor keys(Index layer) const { return keys_.matrix(layer); }
  Tensor values(Index layer) const { return values_.matrix(layer); }

  // In every layer. The two runs of rows must not overlap.
  void copy_rows(Device& device, Index to, Index from, Index count) const {
    for (const Tensor& all : {keys_, values_})
      device.copy(all.slice_rows(to, count), all.slice_rows(from, count));
  }

 private:
  Tensor keys_, values_;  // [layers, rows, kv_dim]
};

}  // namespace loramuon
