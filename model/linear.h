#pragma once

#include "model/pass.h"

namespace loramuon {

// y = scale (x W^T + bias), where W is a dense matrix, an adapter s A B^T, or their sum.
// The adapter's product is never formed, nor its dense gradient.
class Linear {
 public:
  Linear() = default;
  Linear(ParameterStore& store, const std::string& name, Index outputs, Index inputs, bool has_bias,
         float scale = 1, Index parts = 1);

  // `projected` [rows, rank] keeps x B for the backward pass.
  void forward(const Pass& pass, const Tensor& y, const Tensor& x, const Tensor& projected) const;
  // Adds to the parameters' gradients; d_x = keep d_x + its gradient, unless it is absent.
  void backward(const Pass& pass, const Tensor& d_x, const Tensor& d_y, const Tensor& x,
                const Tensor& projected, float keep = 0) const;

 private:
  const Parameter* weight_ = nullptr;
  const Parameter* bias_ = nullptr;
  const Parameter* a_ = nullptr;
  float scale_ = 1, adapter_scale_ = 1;
};

}  // namespace loramuon
