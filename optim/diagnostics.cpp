#include "optim/diagnostics.h"

#include <algorithm>
#include <cmath>

namespace loramuon {
namespace {

// All but the radius are squared norms.
enum Reading : std::uint8_t { kFactorA, kFactorB, kHalfA, kHalfB, kTangent, kWholeStep, kRadius };

}  // namespace

StepMeter::StepMeter(const RuleContext& context, const Tensor& readings)
    : a_(context.group.a), b_(context.group.b), radius_(context.radius), readings_(readings) {
  Arena& scratch = context.scratch();
  const Index count = context.group.count();
  const Index width = 2 * context.group.rank();
  left_ = scratch.take(count, width, context.group.outputs()).t();
  right_ = scratch.take(count, width, context.group.inputs()).t();
  basis_ = scratch.take_like(left_);
  image_ = scratch.take_like(right_);
  triangle_ = scratch.take(count, width, width);
  gram_ = scratch.take_like(triangle_);
  spectrum_ = scratch.take(count, 1, width);
}

void StepMeter::operator()(Device& device) const {
  const Index rank = a_.value.cols;
  squared_norm(device, kFactorA, a_.value);
  squared_norm(device, kFactorB, b_.value);
  // [dA, A] [B, dB]^T = dA B^T + A dB^T
  device.copy(left_.slice_cols(0, rank), a_.gradient);
  device.copy(left_.slice_cols(rank, rank), a_.value);
  device.copy(right_.slice_cols(0, rank), b_.value);
  device.copy(right_.slice_cols(rank, rank), b_.gradient);
  squared_product_norm(device, kHalfA, 0, rank);
  squared_product_norm(device, kHalfB, rank, rank);
  squared_product_norm(device, kTangent, 0, 2 * rank);
  // [dA, A] [B + dB, dB]^T adds the second-order term.
  device.combine(right_.slice_cols(0, rank), 1, b_.value, 1, b_.gradient);
  squared_product_norm(device, kWholeStep, 0, 2 * rank);
  device.combine(readings_.slice_cols(kRadius, 1), 0, {}, 0, {}, radius_);
}

void StepMeter::squared_norm(Device& device, Index reading, const Tensor& x) const {
  const Tensor gram = gram_.reshape(x.batch, x.cols, x.cols);
  const Tensor spectrum = spectrum_.reshape(x.batch, 1, x.cols);
  device.matmul(gram, x.t(), x);
  device.run(Eigenvalues{spectrum, gram});
  device.copy(readings_.slice_cols(reading, 1), spectrum.slice_cols(x.cols - 1, 1));
}

// With L = Q R, |L M^T| = |M R^T|.
void StepMeter::squared_product_norm(Device& device, Index reading, Index begin,
                                     Index width) const {
  const Tensor triangle = triangle_.reshape(left_.batch, width, width);
  const Tensor image = image_.slice_cols(0, width);
  device.run(ThinQr{basis_.slice_cols(0, width), triangle, left_.slice_cols(begin, width)});
  device.matmul(image, right_.slice_cols(begin, width), triangle.t());
  squared_norm(device, reading, image);
}

Diagnostics StepMeter::summarize(std::span<const float> readings) {
  Diagnostics result;
  const Index pairs = std::ssize(readings) / kReadings;
  const double share = 1 / static_cast<double>(pairs);
  for (Index pair = 0; pair < pairs; ++pair) {
    const auto values = readings.subspan(pair * kReadings);
    const auto norm = [&](Reading reading) {
      return std::sqrt(std::max<double>(values[reading], 0));
    };
    const double halves = norm(kHalfA) + norm(kHalfB);
    result.alignment += share * (halves > 0 ? norm(kTangent) / halves : 1);
    result.factor_a_norm += share * norm(kFactorA);
    result.factor_b_norm += share * norm(kFactorB);
    if (values[kRadius] > 0) {
      result.step_over_radius =
          std::max(result.step_over_radius, norm(kWholeStep) / values[kRadius]);
    }
  }
  return result;
}

}  // namespace loramuon
