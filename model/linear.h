#pragma once

#include <vector>

#include "model/pass.h"

namespace loramuon {

// y = scale (x W^T + bias), where W is a dense matrix, an adapter s A B^T, or their sum.
// The adapter's product is never formed, nor its dense gradient.
// W may be several matrices over one input, whose outputs lie side by side. Those that are also
// neighbours in memory share their products.
class Linear {
 public:
  struct Output {
    std::string name;
    Index size;
    Index parts = 1;  // the matrices that a dense optimizer sees in it
  };

  Linear() = default;
  Linear(ParameterStore& store, const std::vector<Output>& outputs, Index inputs, bool has_bias,
         float scale = 1);
  // Over a matrix that is declared already.
  Linear(ParameterStore& store, const std::string& name, const Parameter& weight);

  // `projected` [rows, a rank for each matrix] keeps x B for the backward pass.
  void forward(const Pass& pass, const Tensor& y, const Tensor& x, const Tensor& projected) const;
  // Adds to the parameters' gradients, and sets d_x unless it is absent.
  void backward(const Pass& pass, const Tensor& d_x, const Tensor& d_y, const Tensor& x,
                const Tensor& projected) const;

 private:
  struct Matrix {
    const Parameter *weight, *bias, *a;
    Index column, size;  // its part of y
  };
  // Neighbouring matrices.
  struct Run {
    Index first, count, column, size;
    Tensor of(const Tensor& y) const { return y.slice_cols(column, size); }
  };
  void for_each_run(const Parameter* Matrix::*member, bool may_join,
                    Callback<const Parameter&, const Run&> take) const;
  // x, or what dropout leaves of it.
  static Tensor adapter_input(const Pass& pass, const Tensor& x, const Parameter& a);

  std::vector<Matrix> matrices_;
  float scale_ = 1, adapter_scale_ = 1;
};

}  // namespace loramuon
