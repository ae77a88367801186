#include "optim/curvature.h"

#include <cmath>

namespace loramuon {
namespace {

constexpr float kCurvatureDecay = 0.99F, kWeightFloor = 1e-4F, kLargestCurvature = 1e30F;
constexpr double kFirstCurvature = 1e-12;

void fill_with_ones(Device& device, const Tensor& x) {
  device.set_identity(x.reshape(x.size(), 1, 1));
}

}  // namespace

CurvedFactor::CurvedFactor(const RuleContext& context, const std::string& name,
                           const Parameters& factor)
    : value_(factor.value),
      gradient_(factor.gradient),
      curvature_(context.keep(name + ".curvature", Tensor::dense(0, value_.batch, 1, value_.rows))),
      weights_(context.scratch().take_like(curvature_)),
      ones_(context.scratch().take(1, value_.rows).repeat(value_.batch)),
      work_(context.scratch().take_like(value_)),
      gram_(context.scratch().take(value_.batch, value_.cols, value_.cols)),
      root_(context.scratch().take_like(gram_)),
      scalars_(context.scratch().take_scalars(value_.batch)),
      rank_ones_(context.scratch().take(1, value_.cols).repeat(value_.batch)),
      start_(context.scalars.add([](Index step) {
        return std::max(kFirstCurvature * std::pow(kCurvatureDecay, step - 1), 1e-30);
      })),
      inverse_root_(context.scratch(), value_.batch, value_.cols),
      msign_(context.scratch(), value_) {}

void CurvedFactor::weigh(Device& device, const Tensor& out, const Tensor& weights,
                         const Tensor& x) {
  device.map(out.t(), Function::product, x.t(), weights.repeat_row(x.cols));
}

Tensor CurvedFactor::weighted_gram(Device& device) const {
  for (const Tensor& ones : {ones_, rank_ones_}) fill_with_ones(device, ones.matrix(0));
  device.combine(weights_, 1, curvature_, start_, ones_);
  device.run(Reduce{scalars_, Reduction::maximum, weights_});
  device.map(scalars_, Function::reciprocal, scalars_);
  device.combine(weights_, scalars_, weights_, kWeightFloor, ones_);
  weigh(device, work_, weights_, value_);
  device.matmul(gram_, value_.t(), work_);
  return gram_;
}

Tensor CurvedFactor::mean_weight(Device& device) const {
  device.matmul(scalars_, weights_, ones_.t(), 1 / static_cast<float>(weights_.cols));
  return scalars_;
}

void CurvedFactor::observe(Device& device, const Tensor& other_gram) const {
  inverse_root_(device, root_, other_gram);
  device.matmul(work_, gradient_, root_);
  device.map(work_.t(), Function::bounded_square, work_.t(), {}, kLargestCurvature);
  device.matmul(curvature_, rank_ones_, work_.t(),
                (1 - kCurvatureDecay) / static_cast<float>(work_.cols), kCurvatureDecay);
}

void CurvedFactor::set_direction(Device& device, const Tensor& momentum) const {
  device.map(weights_, Function::inverse_sqrt, weights_);
  device.matmul(work_, momentum, root_);
  weigh(device, work_, weights_, work_);
  msign_(device, work_, work_);
  weigh(device, work_, weights_, work_);
  device.matmul(gradient_, work_, root_);
}

}  // namespace loramuon
