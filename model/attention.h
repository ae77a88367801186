#pragma once

#include "model/qkv.h"

namespace loramuon {

// [length, head_size] for the Rotate operation.
std::vector<float> rope_angles(const Architecture& architecture, Index length);

// Causal self-attention, with optional QK-norm, RoPE and grouped queries.
class Attention {
 public:
  struct Saved {
    Saved(Arena& arena, const Architecture& architecture, Index rank, const Projections& in);
    Projections raw;
    Tensor query, key;  // normalized and rotated
    Tensor attended;    // [heads * head_size]
    Tensor projected;   // [rank]
    Tensor memo;        // for short sequences: see Attend
    Tensor cache;       // [2, positions, key_heads * head_size], when sampling
  };

  Attention(ParameterStore& store, const std::string& name, const Architecture& architecture);

  // `saved.raw` -> y. `angles` is absent in a model with learned positions.
  void forward(const Pass& pass, const Saved& saved, const Tensor& y, const Tensor& angles) const;
  // Returns the gradients of `saved.raw`, in the pass's scratch.
  Projections backward(const Pass& pass, const Saved& saved, const Tensor& d_y,
                       const Tensor& angles) const;

 private:
  void position(const Pass& pass, const Norm& norm, const Tensor& out, const Tensor& x,
                const Tensor& angles) const;
  void position_backward(const Pass& pass, const Norm& norm, const Tensor& gradient,
                         const Tensor& x, const Tensor& angles) const;
  Tensor by_head(const Tensor& x) const {
    return x.reshape(1, x.size() / shape_.head_size, shape_.head_size);
  }

  Architecture shape_;
  Linear output_;
  Norm query_norm_, key_norm_;
};

}  // namespace loramuon
