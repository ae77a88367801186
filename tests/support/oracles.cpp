#include "tests/support/oracles.h"

#include <Eigen/SVD>

namespace loramuon {
namespace {

// Square matrices need no QR first, which is most of what Eigen's SVD costs to compile.
auto padded_svd(const Matrix& x) {
  const Index size = std::max(x.rows(), x.cols());
  Matrix square = Matrix::Zero(size, size);
  square.topLeftCorner(x.rows(), x.cols()) = x;
  return Eigen::JacobiSVD<Matrix, Eigen::NoQRPreconditioner>(
      square, Eigen::ComputeFullU | Eigen::ComputeFullV);
}

// The Q of a thin QR, by Gram-Schmidt.
Matrix orthonormalized(Matrix x) {
  for (Index j = 0; j < x.cols(); ++j) {
    for (Index k = 0; k < j; ++k) x.col(j) -= x.col(k).dot(x.col(j)) * x.col(k);
    x.col(j).normalize();
  }
  return x;
}

Matrix inverse_of(const Matrix& x) { return svd_power(x, -1).transpose(); }
Matrix plus_identity(const Matrix& x, double amount) {
  return x + amount * Matrix::Identity(x.rows(), x.cols());
}

}  // namespace

Matrix matrix_from(const std::vector<float>& row_major, Index rows, Index cols) {
  return Eigen::Map<const Eigen::MatrixXf>(row_major.data(), cols, rows).cast<double>().transpose();
}

std::vector<float> floats_of(const Matrix& x) {
  const Eigen::MatrixXf flipped = x.transpose().cast<float>();
  return {flipped.data(), flipped.data() + flipped.size()};
}

Matrix random_matrix(Random& random, Index rows, Index cols) {
  return matrix_from(random.normals(rows * cols), rows, cols);
}

Matrix conditioned_matrix(Random& random, Index rows, Index cols, double condition) {
  const Index rank = std::min(rows, cols);
  Matrix left = orthonormalized(random_matrix(random, rows, rank));
  for (Index j = 1; j < rank; ++j) {
    left.col(j) /= std::pow(condition, static_cast<double>(j) / static_cast<double>(rank - 1));
  }
  return left * Matrix(orthonormalized(random_matrix(random, cols, rank)).transpose());
}

Matrix svd_power(const Matrix& x, double power) {
  const auto svd = padded_svd(x);
  Matrix left = svd.matrixU().topRows(x.rows());
  for (Index j = 0; j < left.cols(); ++j) {
    const double value = svd.singularValues()(j);
    left.col(j) *= value > 1e-12 * svd.singularValues()(0) ? std::pow(value, power) : 0;
  }
  return left * Matrix(svd.matrixV().topRows(x.cols()).transpose());
}

Eigen::VectorXd singular_values(const Matrix& x) {
  return padded_svd(x).singularValues().head(std::min(x.rows(), x.cols()));
}

Matrix OracleOptimizer::momentum(Side& side, const Matrix& gradient) const {
  const double beta = settings_.momentum;
  side.first = beta * side.first + (1 - beta) * gradient;
  return settings_.nesterov ? Matrix(beta * side.first + (1 - beta) * gradient) : side.first;
}

Matrix OracleOptimizer::adam(Side& side, const Matrix& gradient) const {
  if (steps_ == 1) side.second = 0 * gradient;
  side.first = settings_.beta1 * side.first + (1 - settings_.beta1) * gradient;
  side.second = settings_.beta2 * side.second + (1 - settings_.beta2) * gradient.cwiseAbs2();
  const Matrix root = (side.second / (1 - std::pow(settings_.beta2, steps_))).cwiseSqrt();
  return side.first.array() / (1 - std::pow(settings_.beta1, steps_)) /
         (root.array() + settings_.epsilon);
}

Matrix OracleOptimizer::rite(Side& side, const Matrix& gradient, const Matrix& companion) const {
  const Matrix basis = orthonormalized(companion);
  const Matrix r_inverse = inverse_of(Matrix(basis.transpose()) * companion);
  if (steps_ == 1) side = {side.first, 0 * r_inverse, basis};
  const Matrix turn_back = Matrix(side.basis.transpose()) * basis;
  const Matrix unmagnified = gradient * r_inverse;
  const Matrix moved = Matrix(Matrix(turn_back.transpose()) * side.second) * turn_back;
  const Eigen::VectorXd drops = singular_values(side.second) - singular_values(moved);
  const double fresh = settings_.rite_beta2 ? (1 - *settings_.rite_beta2) /
                                                  (1 - std::pow(*settings_.rite_beta2, steps_))
                                            : 1;
  const double kept = settings_.rite_beta2 ? 1 - fresh : 1;
  side.escaped = kept * (side.escaped + std::max(0.0, std::min(drops.maxCoeff(), drops.sum())));
  side.second = kept * moved + fresh / static_cast<double>(gradient.rows()) *
                                   Matrix(Matrix(unmagnified.transpose()) * unmagnified);
  const Matrix whitened = unmagnified * svd_power(plus_identity(side.second, side.escaped), -0.5);
  side.first =
      settings_.momentum * Matrix(side.first * turn_back) + (1 - settings_.momentum) * whitened;
  side.basis = basis;
  return side.first * Matrix(r_inverse.transpose());
}

// PoLoRA, or its direction at LoRA-Muon's size. `p` and `q` are the diagonals of P and Q.
Matrix OracleOptimizer::curved_step(Side& side, const Eigen::VectorXd& p, const Eigen::VectorXd& q,
                                    const Matrix& own, const Matrix& other, const Matrix& gradient,
                                    double radius, double shift) const {
  const bool published = settings_.name == "polora";
  const Matrix gram = Matrix(other.transpose()) * Matrix(q.asDiagonal() * other);
  const Matrix root =
      svd_power(plus_identity(gram, published ? std::max(1e-4 * spectral_norm(gram), 1e-12)
                                              : shift * q.mean()),
                -0.5);
  const Matrix whitening = p.cwiseSqrt().cwiseInverse().asDiagonal();
  const Matrix direction =
      whitening * Matrix(svd_power(Matrix(whitening * momentum(side, gradient)) * root, 0) * root);
  side.curvature = 0.99 * side.curvature + 0.01 / static_cast<double>(own.cols()) *
                                               Matrix(gradient * root).rowwise().squaredNorm();
  if (published)
    return -radius / (spectral_norm(own) + spectral_norm(other)) /
           std::max(spectral_norm(direction), 1e-12) * direction;
  return -radius / 2 /
         spectral_norm(direction *
                       svd_power(plus_identity(Matrix(other.transpose()) * other, shift), 0.5)) *
         direction;
}

// For the optimizers that work on the pair.
Matrix OracleOptimizer::side_step(Side& side, const Matrix& own, const Matrix& other,
                                  const Matrix& gradient, double radius, double shift) const {
  if (settings_.name == "lora_rite") return -radius * rite(side, gradient, other);
  const Matrix direction = momentum(side, gradient);
  if (settings_.name == "spectron") {
    const double sum = spectral_norm(own) + spectral_norm(other);
    return (sum - std::sqrt(sum * sum + 4 * radius)) / 2 * svd_power(direction, 0);
  }
  const bool by_qr = settings_.name == "lora_rite_simple" && shift == 0;
  const Matrix root =
      by_qr ? inverse_of(Matrix(orthonormalized(other).transpose()) * other)
            : svd_power(plus_identity(Matrix(other.transpose()) * other, shift), -0.5);
  return -radius / 2 * Matrix(svd_power(direction * root, 0) * Matrix(root.transpose()));
}

void OracleOptimizer::step(Matrix& a, Matrix& b, const Matrix& gradient_a, const Matrix& gradient_b,
                           double lr) {
  if (++steps_ == 1) sides_ = {Side{0 * gradient_a}, Side{0 * gradient_b}};
  const auto shape = [](Index outputs, Index inputs) {
    return std::sqrt(static_cast<double>(outputs) / static_cast<double>(inputs));
  };
  Matrix step_a;
  Matrix step_b = b;
  if (settings_.name == "adamw") {
    step_a = -lr * adam(sides_[0], gradient_a);
    step_b = -lr * adam(sides_[1], gradient_b);
  } else if (settings_.name == "muon") {
    step_a = -lr * shape(a.rows(), a.cols()) * svd_power(momentum(sides_[0], gradient_a), 0);
    if (b.size() > 0) {
      step_b = -lr * shape(b.cols(), b.rows()) * svd_power(momentum(sides_[1], gradient_b), 0);
    }
  } else {
    const double reach = (settings_.shape_factor ? shape(a.rows(), b.rows()) : 1) / scale_;
    const double shift = settings_.damping.value_or(0) * settings_.lr.value_or(0) * reach;
    if (settings_.curvature || settings_.name == "polora") {
      const auto weights = [&](Side& side) -> Eigen::VectorXd {
        if (steps_ == 1) side.curvature.setConstant(side.first.rows(), 1e-12);
        return side.curvature.array() / side.curvature.maxCoeff() + 1e-4;
      };
      const Eigen::VectorXd p = weights(sides_[0]);
      const Eigen::VectorXd q = weights(sides_[1]);
      step_a = curved_step(sides_[0], p, q, a, b, gradient_a, lr * reach, shift);
      step_b = curved_step(sides_[1], q, p, b, a, gradient_b, lr * reach, shift);
    } else {
      step_a = side_step(sides_[0], a, b, gradient_a, lr * reach, shift);
      step_b = side_step(sides_[1], b, a, gradient_b, lr * reach, shift);
    }
  }
  const double shrink = 1 - settings_.weight_decay * lr;
  const bool split = settings_.decay_rule == DecayRule::split;
  const double root = std::sqrt(shrink);
  a = (split ? root : shrink) * a + step_a / (split ? root : 1);
  b = (split ? root : shrink) * b + step_b / (split ? root : 1);
}

}  // namespace loramuon
