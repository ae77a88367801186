#pragma once

#include "model/context.h"

namespace loramuon {

// The residual stream, as a sum that is not yet taken: keep * stream + branch. The next norm takes
// it in passing, which saves a trip through memory. `keep` is 1 in all but the paper's model.
struct Residual {
  Tensor stream, branch;  // [rows, d_model]; the branch may be absent
};

// RMSNorm or LayerNorm over each row. A default-constructed one is the identity.
class Norm {
 public:
  Norm() = default;
  Norm(ParameterStore& store, const std::string& name, Index size, const Architecture& shape);

  // Returns norm(x), which lies in `out` unless this is the identity. If x has a branch, their sum
  // is written to `sum`.
  Tensor forward(const Context& ctx, const Tensor& out, const Residual& x,
                 const Tensor& sum = {}) const;
  // d_x = keep d_x + the gradient at x. Returns d_x, or `d_out` if this is the identity.
  Tensor backward(const Context& ctx, const Tensor& d_x, const Tensor& d_out, const Tensor& x,
                  float keep = 0) const;

  bool is_identity() const { return is_identity_; }
  // The identity, in a model whose residual stream is scaled.
  static Norm identity(const Architecture& shape);
  static Norm without_gain(float epsilon);

 private:
  bool is_identity_ = true, centered_ = false;
  const Parameter* gain_ = nullptr;  // [1, size]
  const Parameter* bias_ = nullptr;  // [1, size]
  float epsilon_ = 0, residual_keep_ = 1;
};

}  // namespace loramuon
