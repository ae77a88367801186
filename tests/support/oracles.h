// The paper's algorithm boxes in float64, with SVDs where the engine iterates.
#pragma once

#include <Eigen/Core>
#include <array>
#include <vector>

#include "kernels/random.h"
#include "optim/settings.h"

namespace loramuon {

using Matrix = Eigen::MatrixXd;

Matrix matrix_from(const std::vector<float>& row_major, Index rows, Index cols);
std::vector<float> floats_of(const Matrix& x);
Matrix random_matrix(Random& random, Index rows, Index cols);
// With singular values spread evenly in the logarithm from 1 down to 1 / condition.
Matrix conditioned_matrix(Random& random, Index rows, Index cols, double condition);

// U S^power V^T: msign at 0, and the inverse root of a positive definite matrix at -1/2.
Matrix svd_power(const Matrix& x, double power);
Eigen::VectorXd singular_values(const Matrix& x);
inline double spectral_norm(const Matrix& x) { return singular_values(x)(0); }

// One optimizer on one pair; for a dense matrix, `a` is the matrix and `b` is empty.
class OracleOptimizer {
 public:
  OracleOptimizer(OptimizerSettings settings, double scale)
      : settings_(std::move(settings)), scale_(scale) {}
  void step(Matrix& a, Matrix& b, const Matrix& gradient_a, const Matrix& gradient_b, double lr);

 private:
  struct Side {
    Matrix first, second, basis;
    double escaped = 0;
    Eigen::VectorXd curvature;
  };

  Matrix momentum(Side& side, const Matrix& gradient) const;
  Matrix adam(Side& side, const Matrix& gradient) const;
  Matrix rite(Side& side, const Matrix& gradient, const Matrix& companion) const;
  Matrix curved_step(Side& side, const Eigen::VectorXd& p, const Eigen::VectorXd& q,
                     const Matrix& own, const Matrix& other, const Matrix& gradient, double radius,
                     double shift) const;
  Matrix side_step(Side& side, const Matrix& own, const Matrix& other, const Matrix& gradient,
                   double radius, double shift) const;

  OptimizerSettings settings_;
  double scale_;
  std::array<Side, 2> sides_;
  int steps_ = 0;
};

}  // namespace loramuon
