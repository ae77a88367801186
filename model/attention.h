#pragma once

#include "model/linear.h"
#include "model/norm.h"

namespace loramuon {

// [length, head_size] for the Rotate operation.
std::vector<float> rope_angles(const Architecture& architecture, Index length);

// Causal self-attention, with optional QK-norm, RoPE and grouped queries.
class Attention {
 public:
  // [rows, heads * head_size] and twice [rows, key_heads * head_size].
  struct Projections {
    Projections(Arena& arena, const Architecture& architecture, Index rows);
    Tensor query, key, value;
    Tensor fused;  // the three side by side, where one matrix makes them
  };
  struct Saved {
    Saved(Arena& arena, const Architecture& architecture, Index rank, Index rows);
    Projections raw;
    Tensor query, key;  // normalized and rotated
    Tensor attended;    // [heads * head_size]
    Tensor projected;   // [4, rows, rank]: one for each matrix
    Tensor memo;        // for short sequences: see Attend
    Tensor cache;       // [2, positions, key_heads * head_size], when sampling
  };

  Attention(ParameterStore& store, const std::string& name, const Architecture& architecture);

  // x -> `saved.raw`
  void project(const Pass& pass, const Saved& saved, const Tensor& x) const;
  // `saved.raw` -> y. `angles` is absent in a model with learned positions.
  void attend(const Pass& pass, const Saved& saved, const Tensor& y, const Tensor& angles) const;
  // Returns the gradients of `saved.raw`, in the pass's scratch.
  Projections attend_backward(const Pass& pass, const Saved& saved, const Tensor& d_y,
                              const Tensor& angles) const;
  void project_backward(const Pass& pass, const Saved& saved, const Tensor& d_x,
                        const Projections& d, const Tensor& x) const;

 private:
  void position(const Pass& pass, const Norm& norm, const Tensor& out, const Tensor& x,
                const Tensor& angles) const;
  void position_backward(const Pass& pass, const Norm& norm, const Tensor& gradient,
                         const Tensor& x, const Tensor& angles) const;
  Tensor by_head(const Tensor& x) const {
    return x.reshape(1, x.size() / shape_.head_size, shape_.head_size);
  }

  Architecture shape_;
  Linear fused_, query_, key_, value_, output_;
  Norm query_norm_, key_norm_;
};

}  // namespace loramuon
