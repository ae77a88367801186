// The MLP's nonlinearities and the loss.
#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/nonlinear.cpp"
#include <hwy/foreach_target.h>

#include <cmath>

#include "kernels/cpu/simd-inl.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {
namespace {

// Each nonlinearity but the sigmoid is x gate(x).
template <class D>
struct Gate {
  hn::Vec<D> value, slope;
};

template <class D>
HWY_INLINE Gate<D> sigmoid(D d, hn::Vec<D> x) {
  const auto small = exp2_nonpositive(d, hn::Mul(hn::Abs(x), hn::Set(d, -kLog2E)));
  const auto upper = hn::Div(hn::Set(d, 1.0F), hn::Add(small, hn::Set(d, 1.0F)));
  const auto lower = hn::Mul(small, upper);
  return {hn::IfThenElse(hn::Lt(x, hn::Zero(d)), lower, upper), hn::Mul(lower, upper)};
}

template <Nonlinearity kKind, class D>
HWY_INLINE Gate<D> gate_of(D d, hn::Vec<D> x) {
  const auto square = hn::Mul(x, x);
  if constexpr (kKind == Nonlinearity::silu || kKind == Nonlinearity::sigmoid) {
    return sigmoid(d, x);
  } else if constexpr (kKind == Nonlinearity::gelu_tanh) {
    // (1 + tanh(u)) / 2 = sigmoid(2 u), with u = sqrt(2 / pi) (x + 0.044715 x^3).
    constexpr float kLinear = 1.5957691F;
    constexpr float kCubic = kLinear * 0.044715F;
    const Gate<D> inner = sigmoid(d, hn::Mul(x, polynomial(d, square, kLinear, kCubic)));
    return {inner.value, hn::Mul(inner.slope, polynomial(d, square, kLinear, 3 * kCubic))};
  } else {
    // The normal tail by Abramowitz and Stegun 26.2.17, to 7.5e-8: it shares the density's exp.
    const auto density = hn::Mul(exp2_nonpositive(d, hn::Mul(square, hn::Set(d, -0.5F * kLog2E))),
                                 hn::Set(d, 0.39894228F));
    const auto t = hn::Div(hn::Set(d, 1.0F), polynomial(d, hn::Abs(x), 1.0F, 0.2316419F));
    const auto tail = hn::Mul(
        hn::Mul(density, t),
        polynomial(d, t, 0.319381530F, -0.356563782F, 1.781477937F, -1.821255978F, 1.330274429F));
    return {hn::IfThenElse(hn::Lt(x, hn::Zero(d)), tail, hn::Sub(hn::Set(d, 1.0F), tail)), density};
  }
}

// The next row is fetched meanwhile: it may have left the caches.
template <Nonlinearity kKind>
void activate_row(const Activate& op, Index row) {
  float* out = op.out.row(row);
  float* x = op.x.row(row);
  float* linear = op.linear ? op.linear.row(row) : nullptr;
  const float* d_out = op.d_out ? op.d_out.row(row) : nullptr;
  const bool keeps_inputs = op.keeps_inputs;
  for_each_vector(op.x.cols, [&, stride = op.x.row_stride, out_stride = op.out.row_stride](
                                 auto d, Index i) HWY_ATTR {
    __builtin_prefetch(x + stride + i);
    __builtin_prefetch(out + out_stride + i, 1);
    const auto input = hn::LoadU(d, x + i);
    const auto gate = gate_of<kKind>(d, input);
    const auto upstream = d_out != nullptr ? hn::LoadU(d, d_out + i) : hn::Set(d, 1);
    constexpr bool kIsGate = kKind == Nonlinearity::sigmoid;
    auto value = kIsGate ? gate.value : hn::Mul(input, gate.value);
    auto slope = kIsGate ? gate.slope : hn::MulAdd(input, gate.slope, gate.value);
    if (linear != nullptr) {
      __builtin_prefetch(linear + stride + i);
      const auto factor = hn::LoadU(d, linear + i);
      if (!keeps_inputs) hn::StoreU(hn::Mul(value, upstream), d, linear + i);
      value = hn::Mul(value, factor);
      slope = hn::Mul(slope, factor);
    }
    hn::StoreU(value, d, out + i);
    if (!keeps_inputs) hn::StoreU(hn::Mul(slope, upstream), d, x + i);
  });
}

}  // namespace

void activate_rows(const Activate& op, Index begin, Index end) {
  auto* kernel = activate_row<Nonlinearity::gelu_erf>;
  if (op.nonlinearity == Nonlinearity::gelu_tanh) kernel = activate_row<Nonlinearity::gelu_tanh>;
  if (op.nonlinearity == Nonlinearity::silu) kernel = activate_row<Nonlinearity::silu>;
  if (op.nonlinearity == Nonlinearity::sigmoid) kernel = activate_row<Nonlinearity::sigmoid>;
  for (Index row = begin; row < end; ++row) kernel(op, row);
}

// tanh(u) = 2 sigmoid(2 u) - 1
void soft_cap_rows(const SoftCap& op, Index begin, Index end) {
  for (Index row = begin; row < end; ++row) {
    for_each_vector(op.x.cols, [x = op.x.row(row), cap = op.cap](auto d, Index i) HWY_ATTR {
      const auto gate = sigmoid(d, hn::Mul(hn::LoadU(d, x + i), hn::Set(d, 2 / cap)));
      hn::StoreU(polynomial(d, gate.value, -cap, 2 * cap), d, x + i);
    });
  }
}

void cross_entropy_rows(const CrossEntropy& op, Index begin, Index end) {
  const Index vocabulary = op.logits.cols;
  for (Index row = begin; row < end; ++row) {
    const float scale = op.scale.of(row);
    float* logits = op.logits.row(row);
    const std::int32_t target = op.targets.data<std::int32_t>()[row];
    if (target < 0) {
      op.losses.data()[row] = 0;
      std::fill_n(logits, vocabulary, 0.0F);
      continue;
    }
    const float largest = largest_of(logits, vocabulary);
    const float margin = largest - logits[target];
    // The slope of the cap is 1 - (logit / cap)^2.
    const float bend = op.cap > 0 ? 1 / op.cap : 0;
    const float target_slope = 1 - (bend * logits[target]) * (bend * logits[target]);
    const float total = sum_over(vocabulary, [&](auto d, Index i) HWY_ATTR {
      const auto logit = hn::LoadU(d, logits + i);
      const auto weight =
          exp2_nonpositive(d, hn::Mul(hn::Sub(logit, hn::Set(d, largest)), hn::Set(d, kLog2E)));
      const auto ratio = hn::Mul(logit, hn::Set(d, bend));
      hn::StoreU(hn::NegMulAdd(hn::Mul(ratio, ratio), weight, weight), d, logits + i);
      return weight;
    });
    op.losses.data()[row] = std::log(total) + margin;
    for_each_vector(vocabulary, [&, share = scale / total](auto d, Index i) HWY_ATTR {
      hn::StoreU(hn::Mul(hn::LoadU(d, logits + i), hn::Set(d, share)), d, logits + i);
    });
    logits[target] -= scale * target_slope;
  }
}

void top_token_rows(const TopToken& op, Index begin, Index end) {
  const Index vocabulary = op.logits.cols;
  for (Index row = begin; row < end; ++row) {
    const float* logits = op.logits.row(row);
    const float largest = largest_of(logits, vocabulary);
    const float total = sum_over(vocabulary, [&](auto d, Index i) HWY_ATTR {
      return exp2_nonpositive(
          d, hn::Mul(hn::Sub(hn::LoadU(d, logits + i), hn::Set(d, largest)), hn::Set(d, kLog2E)));
    });
    Index top = 0;
    while (top + kLanes < vocabulary &&
           hn::AllFalse(Full(), hn::Eq(hn::LoadU(Full(), logits + top), hn::Set(Full(), largest))))
      top += kLanes;
    while (top + 1 < vocabulary && logits[top] != largest) ++top;
    op.out.row(row)[0] = static_cast<float>(top);
    op.out.row(row)[1] = -std::log(total);
  }
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace loramuon::cpu {

HWY_EXPORT(activate_rows);
HWY_EXPORT(soft_cap_rows);
HWY_EXPORT(cross_entropy_rows);
HWY_EXPORT(top_token_rows);

void run(const Activate& op, Index threads) {
  split_rows(op, op.x, threads, HWY_DYNAMIC_DISPATCH(activate_rows));
}
void run(const SoftCap& op, Index threads) {
  split_rows(op, op.x, threads, HWY_DYNAMIC_DISPATCH(soft_cap_rows));
}
void run(const TopToken& op, Index threads) {
  split_rows(op, op.logits, threads, HWY_DYNAMIC_DISPATCH(top_token_rows));
}
void run(const CrossEntropy& op, Index threads) {
  split_rows(op, op.logits, threads, HWY_DYNAMIC_DISPATCH(cross_entropy_rows));
}

}  // namespace loramuon::cpu
#endif
