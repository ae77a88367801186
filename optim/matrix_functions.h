// The paper's matrix functions, on whole stacks. Each object holds the scratch for one shape.
#pragma once

#include "kernels/arena.h"
#include "kernels/device.h"

namespace loramuon {

constexpr Index kSignSteps = 8;
constexpr Index kInverseRootSteps = 7;

// msign(U S V^T) = U V^T by Newton-Schulz, with the Polar Express coefficients. Zero gives zero.
class MatrixSign {
 public:
  MatrixSign(Arena& scratch, const Tensor& shape);
  // out = scale msign(x). `out` may be `x`.
  void operator()(Device& device, const Tensor& out, const Tensor& x, Scalar scale = 1) const;

 private:
  Tensor current_, next_, gram_, polynomial_, norms_;
};

// (P + 1e-5 |P| I)^(-1/2) for positive semidefinite P, by Newton-Schulz. Zero gives zero.
class InverseRoot {
 public:
  InverseRoot(Arena& scratch, Index count, Index size);
  // Destroys `p`.
  void operator()(Device& device, const Tensor& out, const Tensor& p) const {
    device.matrix_by_matrix([&] { iterate(device, out, p); });
  }

 private:
  void iterate(Device& device, const Tensor& out, const Tensor& p) const;
  Tensor root_, w_, product_, norms_, factors_;
};

// The largest eigenvalue of a positive semidefinite matrix, with no state: the mean of
// all under weights that squaring has raised to the power 512. Zero gives zero.
class LargestEigenvalue {
 public:
  LargestEigenvalue(Arena& scratch, Index count, Index size);

  // Returns [count, 1, 1], until the next call.
  Tensor operator()(Device& device, const Tensor& x) const {
    device.matrix_by_matrix([&] { iterate(device, x); });
    return norms_;
  }

 private:
  void iterate(Device& device, const Tensor& x) const;
  Tensor power_, next_, norms_;
};

// The largest singular value, from a right vector that is kept from call to call. Each iteration
// applies (x^T x)^8, which is cheap at a factor's rank and makes the first, cold call accurate too.
class PowerIteration {
 public:
  // `vector` is [count, cols, 1] and starts at zero.
  PowerIteration(Arena& scratch, const Tensor& x, const Tensor& vector, Index iterations);
  // Returns [count, 1, 1].
  Tensor operator()(Device& device) const;

 private:
  void normalize(Device& device, const Tensor& out, const Tensor& x) const;

  Tensor x_, vector_, image_, next_, gram_, power_, norms_;
  Index iterations_;
};

}  // namespace loramuon
