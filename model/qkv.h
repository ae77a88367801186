#pragma once

#include "model/linear.h"
#include "model/norm.h"

namespace loramuon {

// [rows, heads * head_size] and twice [rows, key_heads * head_size].
struct Projections {
  Projections() = default;
  Projections(Arena& arena, const Architecture& architecture, Index rows);
  Tensor query, key, value;
  Tensor fused;  // the three side by side, where one matrix makes them
};

// How a block begins: each token alone, through a norm to its query, key and value.
class Qkv {
 public:
  struct Saved {
    Saved(Arena& arena, const Architecture& architecture, Index rank, Index rows);
    Tensor input, normed;  // [width]: the stream, and its norm
    Projections out;
    Tensor projected;  // [3, rows, rank]: one for each matrix
  };

  Qkv(ParameterStore& store, const std::string& block, const Architecture& architecture);
  virtual ~Qkv() = default;

  // With no branch coming in, the stream must be `saved.input` itself.
  virtual void forward(const Pass& pass, const Saved& saved, const Residual& in) const;
  // d_input = keep d_input + its gradient. It is absent if nothing before trains.
  virtual void backward(const Pass& pass, const Saved& saved, const Tensor& d_input,
                        const Projections& d, float keep) const;

 private:
  Norm norm_;
  Linear fused_, query_, key_, value_;
};

}  // namespace loramuon
