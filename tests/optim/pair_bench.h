#pragma once

#include "optim/lone_pair.h"
#include "optim/methods.h"
#include "tests/support/checks.h"
#include "tests/support/oracles.h"

namespace loramuon {

inline OptimizerSettings settings_for(const std::string& name, double weight_decay = 0) {
  return with_defaults({.name = name, .lr = 0.05, .weight_decay = weight_decay}, true, false);
}

inline double relative_error(const Matrix& actual, const Matrix& expected) {
  return (actual - expected).norm() / expected.norm();
}
inline Matrix times_transpose(const Matrix& a, const Matrix& b) {
  return a * Matrix(b.transpose());
}

// The engine's optimizer on one pair, driven by the gradient of W = A B^T. With an empty `b`, `a`
// is a dense matrix.
class PairBench {
 public:
  PairBench(const OptimizerSetup& setup, const Matrix& a, const Matrix& b, double scale = 1)
      : dense_(b.size() == 0),
        pair_(*cpu_, {a.rows(), dense_ ? a.cols() : b.rows(), b.cols(), scale}, setup) {
    cpu_->write(first().value, floats_of(a));
    if (!dense_) cpu_->write(pair_.group().b.value, floats_of(b));
  }

  Matrix a() const { return read(first().value); }
  Matrix b() const { return dense_ ? Matrix() : read(pair_.group().b.value); }
  Matrix w() const { return times_transpose(a(), b()); }
  Matrix read(const Tensor& x) const {
    return matrix_from(cpu_->read(x), x.batch * x.rows, x.cols);
  }
  const Optimizer& optimizer() const { return pair_.optimizer(); }
  Diagnostics diagnostics() const {
    return StepMeter::summarize(cpu_->read(optimizer().readings()));
  }

  void step(const Matrix& gradient_a, const Matrix& gradient_b) {
    cpu_->write(first().gradient, floats_of(gradient_a));
    if (!dense_) cpu_->write(pair_.group().b.gradient, floats_of(gradient_b));
    pair_.step(true);
  }
  // Returns the change in W.
  Matrix step(const Matrix& gradient) {
    const Matrix before = w();
    step(gradient * b(), Matrix(gradient.transpose()) * a());
    return w() - before;
  }

 private:
  const Parameters& first() const { return dense_ ? pair_.group().dense : pair_.group().a; }

  std::unique_ptr<Device> cpu_ = make_cpu_device(1);
  bool dense_;
  LonePair pair_;
};

}  // namespace loramuon
