#pragma once

#include "model/pass.h"

namespace loramuon {

// The residual stream with a branch still to be added, which the next norm does in passing.
struct Residual {
  Tensor stream, branch;
};

// RMSNorm or LayerNorm over each row.
class Norm {
 public:
  Norm() = default;
  Norm(ParameterStore& store, const std::string& name, Index width,
       const Architecture& architecture);

  // With a branch, `sum` receives keep stream + branch, and that is what is normalized.
  void forward(const Pass& pass, const Tensor& out, const Residual& in,
               const Tensor& sum = {}) const;
  // d_x = keep d_x + its gradient, where x is what was normalized.
  void backward(const Pass& pass, const Tensor& d_x, const Tensor& d_out, const Tensor& x,
                float keep) const;

 private:
  const Parameter* gain_ = nullptr;
  const Parameter* bias_ = nullptr;
  bool centered_ = false;
  float epsilon_ = 0, residual_keep_ = 1;
};

}  // namespace loramuon
