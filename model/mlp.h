#pragma once

#include "model/linear.h"

namespace loramuon {

// down(f(up(x))), or with a gate down(f(gate(x)) * up(x)).
class Mlp {
 public:
  struct Saved {
    Saved(const Room& room, const Architecture& architecture, Index rank, Index rows);
    Tensor raised;  // gate, then up: in time, the derivatives of `hidden` and then their gradients
    Tensor hidden;
    Tensor projected_up, projected_down;
  };

  Mlp(ParameterStore& store, const std::string& name, const Architecture& architecture);

  void forward(const Pass& pass, const Saved& saved, const Tensor& y, const Tensor& x) const;
  void backward(const Pass& pass, const Saved& saved, const Tensor& d_x, const Tensor& d_y,
                const Tensor& x) const;

 private:
  void activate(const Pass& pass, const Saved& saved, bool keeps_inputs) const;

  Linear up_, down_;
  Nonlinearity nonlinearity_;
};

}  // namespace loramuon
