#include "optim/matrix_functions.h"

#include <array>
#include <cmath>
#include <utility>

namespace loramuon {
namespace {

struct Quintic {
  double a, b, c;
};

constexpr std::array<Quintic, kSignSteps> kSignCoefficients = {{
    {7.2086, -15.5131, 9.0178},
    {3.9623, -2.5813, 0.4542},
    {3.9466, -2.5765, 0.4544},
    {3.8991, -2.5671, 0.4566},
    {3.7186, -2.5308, 0.4653},
    {3.1390, -2.3073, 0.4733},
    {2.1715, -1.5246, 0.3885},
    {1.8648, -1.2224, 0.3577},
}};

constexpr std::array<Quintic, kInverseRootSteps> kRootCoefficients = {{
    {7.424865680309214, -18.39581635618996, 12.896720413604342},
    {3.4877256051546017, -2.3300436563986993, 0.4404692168431095},
    {2.7766085124882527, -2.070643152532662, 0.46302261050004967},
    {1.9913142104341506, -1.373936700681269, 0.3875934979568538},
    {1.8754637749479246, -1.2505152090010534, 0.37505152463617264},
    {1.874999066623701, -1.2499981332141676, 0.37499906659046633},
    {1.875, -1.25, 0.375},
}};
constexpr float kRootEpsilon = 1e-5F;
constexpr double kRootSafety = 1.001;

// out = a I + b x + c x^2, for symmetric x. Written as x x^T, the square needs only one triangle.
void quadratic(Device& device, const Tensor& out, const Tensor& x, const Quintic& terms) {
  device.matmul(out, x, x.t());
  device.combine(out, static_cast<float>(terms.c), out, static_cast<float>(terms.b), x,
                 static_cast<float>(terms.a));
}

Tensor wide(const Tensor& x) { return x.rows > x.cols ? x.t() : x; }

}  // namespace

MatrixSign::MatrixSign(Arena& scratch, const Tensor& shape)
    : current_(scratch.take_like(wide(shape))),
      next_(scratch.take_like(current_)),
      gram_(scratch.take(shape.batch, current_.rows, current_.rows)),
      polynomial_(scratch.take_like(gram_)),
      norms_(scratch.take_scalars(shape.batch)) {}

void MatrixSign::operator()(Device& device, const Tensor& out, const Tensor& x,
                            Scalar scale) const {
  Tensor current = current_;
  Tensor next = next_;
  device.norms(norms_, x);
  device.map(norms_, Function::reciprocal, norms_);
  device.combine(current, norms_, wide(x));
  for (const Quintic& terms : kSignCoefficients) {
    device.matmul(gram_, current, current.t());
    device.matrix_by_matrix([&] { quadratic(device, polynomial_, gram_, terms); });
    device.matmul(next, polynomial_, current);
    std::swap(current, next);
  }
  device.combine(wide(out), scale, current);
}

InverseRoot::InverseRoot(Arena& scratch, Index count, Index size)
    : root_(scratch.take(count, size, size)),
      w_(scratch.take_like(root_)),
      product_(scratch.take_like(root_)),
      norms_(scratch.take_scalars(count)),
      factors_(scratch.take_scalars(count)) {}

void InverseRoot::iterate(Device& device, const Tensor& out, const Tensor& p) const {
  Tensor root = root_;
  Tensor spare = out;
  device.norms(norms_, p);
  device.map(factors_, Function::reciprocal, norms_);
  device.combine(p, factors_, p, 0, {}, kRootEpsilon);
  device.set_identity(root);
  for (const Quintic& terms : kRootCoefficients) {
    quadratic(device, w_, p,
              {terms.a / kRootSafety, terms.b / std::pow(kRootSafety, 3),
               terms.c / std::pow(kRootSafety, 5)});
    device.matmul(spare, root, w_);
    std::swap(root, spare);
    if (&terms == &kRootCoefficients.back()) break;  // the last P is not needed
    device.matmul(spare, p, w_);
    device.matmul(product_, spare, w_);
    device.combine(p, 0.5F, product_, 0.5F, product_.t());
  }
  device.map(factors_, Function::inverse_sqrt, norms_);
  device.combine(out, factors_, root);
}

LargestEigenvalue::LargestEigenvalue(Arena& scratch, Index count, Index size)
    : power_(scratch.take(count, size, size)),
      next_(scratch.take_like(power_)),
      norms_(scratch.take_scalars(count)) {}

void LargestEigenvalue::iterate(Device& device, const Tensor& x) const {
  const auto normalize = [&](const Tensor& from) {
    device.norms(norms_, from);
    device.map(norms_, Function::reciprocal, norms_);
    device.combine(power_, norms_, from);
  };
  normalize(x);
  // Three squarings leave a unit matrix within range at any rank that is in use.
  for (int round = 0; round < 3; ++round) {
    device.matmul(next_, power_, power_.t());
    device.matmul(power_, next_, next_.t());
    device.matmul(next_, power_, power_.t());
    normalize(next_);
  }
  device.matmul(next_, x, power_);
  device.norms(norms_, next_);
}

PowerIteration::PowerIteration(Arena& scratch, const Tensor& x, const Tensor& vector,
                               Index iterations)
    : x_(x),
      vector_(vector),
      image_(scratch.take(x.batch, x.rows, 1)),
      next_(scratch.take_like(vector)),
      gram_(scratch.take(x.batch, x.cols, x.cols)),
      power_(scratch.take_like(gram_)),
      norms_(scratch.take_scalars(x.batch)),
      iterations_(iterations) {}

Tensor PowerIteration::operator()(Device& device) const {
  device.matmul(gram_, x_.t(), x_);
  normalize(device, gram_, gram_);
  device.matmul(power_, gram_, gram_);
  device.matmul(gram_, power_, power_);
  device.matmul(power_, gram_, gram_);
  // The nudge starts the vector, and restarts it after a zero factor has wiped it out.
  constexpr float kNudge = 1e-6F;
  device.set_identity(next_.reshape(next_.size(), 1, 1));  // all ones
  device.combine(vector_, 1, vector_, kNudge, next_);
  for (Index i = 0; i < iterations_; ++i) {
    device.matmul(next_, power_, vector_);
    normalize(device, vector_, next_);
  }
  device.matmul(image_, x_, vector_);
  device.norms(norms_, image_);
  return norms_;
}

void PowerIteration::normalize(Device& device, const Tensor& out, const Tensor& x) const {
  device.norms(norms_, x);
  device.map(norms_, Function::reciprocal, norms_);
  device.combine(out, norms_, x);
}

}  // namespace loramuon
