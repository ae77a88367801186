// A base model's tensors, in whichever files hold them.
#pragma once

#include <functional>

#include "data/io/safetensors.h"
#include "model/parameter_store.h"

namespace loramuon {

// Some rows of a parameter, with the engine's values. Those of all experts are counted through.
struct WeightChunk {
  Index first_row, rows;
  DType dtype;
  std::string_view bytes;
};
using ChunkSink = std::function<void(const WeightChunk&)>;

class StoredWeights {
 public:
  virtual ~StoredWeights() = default;

  // Its type, and its address if a CPU can use it where it lies. Throws unless the tensor is there
  // and of the right size.
  virtual Holding find(const Parameter& parameter) const = 0;
  // In chunks, so that a large matrix is never in host memory whole. Refuses NaN and infinity.
  virtual void read(const Parameter& parameter, const ChunkSink& take) const = 0;
  // A checksum of all that decides what the model computes.
  virtual std::string identity() const = 0;
};

// As the engine's files store it.
Shape stored_shape(const Parameter& parameter);
// Whether a checkpoint of that family has it as [in, out].
bool stored_transposed(Family family, const Parameter& parameter);

}  // namespace loramuon
