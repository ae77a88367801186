// QR, triangular solves and eigenvalues of small matrices.
#include <Eigen/Eigenvalues>
#include <map>

#include "kernels/cpu/kernels.h"
#include "kernels/scalar_math.h"

namespace loramuon::cpu {
namespace {

using Strides = Eigen::Stride<Eigen::Dynamic, Eigen::Dynamic>;
using Workspace = Eigen::Map<Eigen::MatrixXd>;

Eigen::Map<Eigen::MatrixXf, 0, Strides> as_eigen(const Tensor& x) {
  return {x.data(), x.rows, x.cols, Strides(x.col_stride, x.row_stride)};
}

// Applies the reflection stored below the diagonal of column `j` to the rows j.. of `columns`.
void reflect(const Workspace& reflections, Index j, double tau, Workspace& columns, Index first) {
  const Index below = reflections.rows() - j - 1;
  const auto direction = reflections.col(j).tail(below);
  for (Index column = first; column < columns.cols(); ++column) {
    const double amount =
        tau * (columns(j, column) + direction.dot(columns.col(column).tail(below)));
    columns(j, column) -= amount;
    columns.col(column).tail(below) -= amount * direction;
  }
}

// Householder QR of x stacked on sqrt(damping) I. Eigen's own driver would allocate.
void factorize(const Tensor& q, const Tensor& r, const Tensor& x, float damping) {
  const Index size = x.cols;
  const Index rows = damping > 0 ? x.rows + size : std::max(x.rows, size);
  double* memory = thread_scratch<struct QrWorkspace, double>((2 * rows + 1) * size);
  Workspace stacked(memory, rows, size);
  Workspace basis(memory + rows * size, rows, size);
  double* taus = memory + 2 * rows * size;
  stacked.setZero();
  stacked.topRows(x.rows) = as_eigen(x).cast<double>();
  if (damping > 0) stacked.bottomRows(size).diagonal().setConstant(std::sqrt(damping));
  for (Index j = 0; j < size; ++j) {
    double pivot = 0;
    stacked.col(j).tail(rows - j).makeHouseholderInPlace(taus[j], pivot);
    stacked(j, j) = pivot;
    reflect(stacked, j, taus[j], stacked, j + 1);
  }
  basis.setIdentity();
  for (Index j = size - 1; j >= 0; --j) reflect(stacked, j, taus[j], basis, j);
  for (Index j = 0; j < size; ++j) {
    const double sign = stacked(j, j) < 0 ? -1 : 1;
    for (Index i = 0; i < x.rows; ++i) q.at(0, i, j) = static_cast<float>(sign * basis(i, j));
    for (Index k = 0; k < size; ++k) {
      r.at(0, j, k) = k < j ? 0 : static_cast<float>(sign * stacked(j, k));
    }
  }
}

}  // namespace

void run(const ThinQr& op, Index threads) {
  parallel_for(op.x.batch, op.x.rows * op.x.cols * op.x.cols, threads, [&](Index begin, Index end) {
    for (Index i = begin; i < end; ++i) {
      factorize(op.q.matrix(i), op.r.matrix(i), op.x.matrix(i), op.damping);
    }
  });
}

void run(const SolveTriangular& op, Index threads) {
  parallel_for(op.x.batch * op.x.rows, op.x.cols * op.x.cols, threads, [&](Index begin, Index end) {
    for (Index line = begin; line < end; ++line) solve_row(op, line / op.x.rows, line % op.x.rows);
  });
}

void run(const Eigenvalues& op, Index threads) {
  using Solver = Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd>;
  const Index size = op.x.cols;
  parallel_for(op.x.batch, size * size * size, threads, [&](Index begin, Index end) {
    thread_local std::map<Index, Solver> solvers;  // each keeps its memory
    Solver& solver = solvers.try_emplace(size, size).first->second;
    for (Index i = begin; i < end; ++i) {
      solver.compute(as_eigen(op.x.matrix(i)).cast<double>(), Eigen::EigenvaluesOnly);
      for (Index j = 0; j < size; ++j) {
        op.out.at(i, 0, j) = static_cast<float>(solver.eigenvalues()(j));
      }
    }
  });
}

}  // namespace loramuon::cpu
