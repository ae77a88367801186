#pragma once

#include "model/linear.h"

namespace loramuon {

// down(f(up(x))), or with a gate down(f(gate(x)) * up(x)).
class Mlp {
 public:
  struct Saved {
    Saved(Arena& arena, const Architecture& architecture, Index rank, Index rows);
    Tensor up, gate;   // [hidden]: after the forward pass, the derivatives of `hidden`
    Tensor hidden;     // [hidden]
    Tensor projected;  // [3, rows, rank]: one for each matrix
  };

  Mlp(ParameterStore& store, const std::string& name, const Architecture& architecture);

  void forward(const Pass& pass, const Saved& saved, const Tensor& y, const Tensor& x) const;
  void backward(const Pass& pass, const Saved& saved, const Tensor& d_x, const Tensor& d_y,
                const Tensor& x) const;

 private:
  Linear gate_, up_, down_;
  Nonlinearity nonlinearity_;
};

}  // namespace loramuon
