// Per-element formulas that both backends share.
#pragma once

#include <cmath>

#include "kernels/operations.h"

namespace loramuon {

// Below this a reciprocal overflows, so the value counts as zero.
constexpr float kTiny = 1e-37F;
// A pivot below this fraction of the largest one counts as zero.
constexpr float kNegligiblePivot = 1e-5F;
constexpr float kLog2E = 1.44269504F;
// Adam clamps gradients here, so that their squares stay finite.
constexpr float kLargestGradient = 1e18F;

LORAMUON_SHARED inline float evaluate(Function function, float x, float y, float parameter) {
  switch (function) {
    case Function::product:
      return x * y;
    case Function::reciprocal:
      return x < kTiny ? 0 : 1 / x;
    case Function::bounded_square:
      return x * x > parameter ? parameter : x * x;
    case Function::square_root:
      return sqrtf(fmaxf(x, 0));
    case Function::at_least:
      return fmaxf(x, parameter);
    case Function::inverse_sqrt:
      return x < kTiny ? 0 : 1 / sqrtf(x);
    case Function::clip_factor:  // brings a norm x down to the parameter
      return x > parameter ? parameter / x : 1;
    case Function::floored_minimum:
      return fmaxf(0, fminf(x, y));
    case Function::quadratic_root:  // the positive r with r^2 + (x + y) r = parameter
      return parameter > 0 ? 2 * parameter / (x + y + sqrtf((x + y) * (x + y) + 4 * parameter)) : 0;
    case Function::levelling_factor:
      // a power of two near sqrt(x / y), once that ratio or its inverse exceeds the parameter
      if (fminf(x, y) < kTiny || fmaxf(x / y, y / x) <= parameter) return 1;
      return exp2f(truncf((logbf(x) - logbf(y)) / 2));
    case Function::ratio_power:  // (x / y)^parameter, or 1 where either is zero
      return x < kTiny || y < kTiny ? 1 : powf(x / y, parameter);
  }
  return NAN;
}

LORAMUON_SHARED inline void adam_element(const AdamStep& op, Index i, float step_size,
                                         float second_correction) {
  float gradient = op.gradient.data()[i];
  if (gradient > kLargestGradient) gradient = kLargestGradient;
  if (gradient < -kLargestGradient) gradient = -kLargestGradient;
  float& first = op.first_moment.data()[i];
  float& second = op.second_moment.data()[i];
  first = op.beta1 * first + (1 - op.beta1) * gradient;
  second = op.beta2 * second + (1 - op.beta2) * gradient * gradient;
  op.gradient.data()[i] = step_size * first / (sqrtf(second * second_correction) + op.epsilon);
}

// What Dropout multiplies an element by. The mixing is MurmurHash3's last step.
LORAMUON_SHARED inline float dropout_factor(const Dropout& op, std::uint32_t seed, Index column) {
  std::uint32_t bits = (seed ^ op.salt) + static_cast<std::uint32_t>(column) * 0x9e3779b9U;
  bits = (bits ^ (bits >> 16U)) * 0x85ebca6bU;
  bits = (bits ^ (bits >> 13U)) * 0xc2b2ae35U;
  const auto draw = static_cast<float>(static_cast<std::int32_t>((bits ^ (bits >> 16U)) >> 8U));
  return draw < op.probability * 16777216.0F ? 0 : 1 / (1 - op.probability);
}

LORAMUON_SHARED inline float logistic(float x) { return 1 / (1 + expf(-x)); }

// DeltaRule's gates for one token and head.
struct DeltaGates {
  LORAMUON_SHARED DeltaGates(const DeltaRule& op, Index head, float b, float a)
      : beta(logistic(b)) {
    const float rate = op.rate.data()[head];
    const float x = a + op.bias.data()[head];
    decay = expf(rate * (fmaxf(x, 0) + log1pf(expf(-fabsf(x)))));
    g_slope = rate * logistic(x);
  }
  float beta, decay, g_slope;  // decay = exp(g), and g_slope = dg / da
};

// Substitution for one row of SolveTriangular.
LORAMUON_SHARED inline void solve_row(const SolveTriangular& op, Index matrix, Index row) {
  const Index size = op.r.cols;
  float largest = 0;
  for (Index j = 0; j < size; ++j) largest = fmaxf(largest, fabsf(op.r.at(matrix, j, j)));
  for (Index step = 0; step < size; ++step) {
    const Index j = op.transposed ? size - 1 - step : step;
    float rest = op.x.at(matrix, row, j);
    for (Index done = 0; done < step; ++done) {
      const Index k = op.transposed ? size - 1 - done : done;
      rest -=
          op.x.at(matrix, row, k) * (op.transposed ? op.r.at(matrix, j, k) : op.r.at(matrix, k, j));
    }
    const float pivot = op.r.at(matrix, j, j);
    op.x.at(matrix, row, j) = fabsf(pivot) <= kNegligiblePivot * largest + kTiny ? 0 : rest / pivot;
  }
}

}  // namespace loramuon
