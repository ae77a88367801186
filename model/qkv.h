#pragma once

#include "model/linear.h"
#include "model/norm.h"

namespace loramuon {

// How a block begins: each token alone, through a norm to its query, key and value.
class Qkv {
 public:
  struct Saved {
    Saved(const Room& room, const Architecture& architecture, Index rank, Index rows);
    Tensor input, normed;  // [width]: the stream, and its norm
    Tensor out;            // queries, keys and values, side by side
    Tensor projected;
  };

  Qkv(ParameterStore& store, const std::string& block, const Architecture& architecture);
  virtual ~Qkv() = default;

  // With no branch coming in, the stream must be `saved.input` itself.
  virtual void forward(const Pass& pass, const Saved& saved, const Residual& in) const;
  // d_input = keep d_input + its gradient. It is absent if nothing before trains.
  virtual void backward(const Pass& pass, const Saved& saved, const Tensor& d_input,
                        const Tensor& d_out, float keep) const;

 private:
  Norm norm_;
  Linear linear_;
};

}  // namespace loramuon
