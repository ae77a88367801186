#pragma once

#include "model/model.h"
#include "model/workload.h"

namespace loramuon {

// For a CPU: a copy of each Linear's matrices, rounded to 8 bits and laid out as the integer GEMM
// reads them. Training needs both orientations of the frozen ones. Generation needs one, with the
// adapters merged in, and so it does not follow later training.
class PackedWeights {
 public:
  PackedWeights(Arenas& arenas, const Model& model, const Workload& workload);

  // Call it once the model has its weights.
  void fill(Device& cpu) const;
  // By Linear::index().
  std::span<const PackedLinear> linears() const { return linears_; }

 private:
  const Model& model_;
  std::vector<std::int32_t> head_tokens_;
  std::vector<PackedLinear> linears_;
};

}  // namespace loramuon
