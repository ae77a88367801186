// What a model shows to an optimizer.
#pragma once

#include <string>

#include "kernels/tensor.h"

namespace loramuon {

enum class Role : std::uint8_t {
  table,    // embeddings, gains and biases
  head,     // the output matrix of a model trained from scratch
  matrix,   // a dense block matrix
  factors,  // a block matrix's adapter
};

// A stack of trainable matrices. An optimizer overwrites the gradient with its step.
struct Parameters {
  Tensor value, gradient;
};

// All trainable matrices of one role and shape [out, in], stacked over the layers.
struct ParameterGroup {
  std::string name;
  Role role = Role::matrix;
  Parameters dense;  // [count, out, in]; absent for factors
  Parameters a, b;   // [count, out, rank] and [count, in, rank]: W = scale A B^T
  double scale = 1;

  Index count() const { return role == Role::factors ? a.value.batch : dense.value.batch; }
  Index outputs() const { return role == Role::factors ? a.value.rows : dense.value.rows; }
  Index inputs() const { return role == Role::factors ? b.value.rows : dense.value.cols; }
  Index rank() const { return a.value.cols; }
};

struct NamedTensor {
  std::string name;
  Tensor tensor;
};

}  // namespace loramuon
