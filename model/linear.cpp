#include "model/linear.h"

#include <utility>
#include "kernels/random.h"

namespace loramuon {
namespace {

// Below this rank memory, not arithmetic, sets an adapter's pace, and rounding would only cost
// time, unless its operands are rounded already.
constexpr Index kLowestRoundedRank = 16;

Pass for_adapter(Pass pass) {
  if (pass.parameters.adapters().rank < kLowestRoundedRank && !pass.parameters.rounded())
    pass.precision = Precision::fp32;
  return pass;
}

// A matrix together with those that follow it in memory.
Tensor with_rows(Tensor first, Index rows) {
  first.rows = rows;
  return first;
}
Tensor side_by_side(const Tensor& first, Index count) {
  return with_rows(first.t(), count * first.cols).t();
}
Tensor stacked(Tensor first, Index count) {
  first.batch = count;
  return first;
}

Dropout dropout(const Pass& pass, const Parameter& a, const Tensor& out, const Tensor& x) {
  return {out, x, pass.noise, static_cast<std::uint32_t>(Random(0, a.name).next()),
          pass.parameters.adapters().dropout};
}

}  // namespace

Linear::Linear(ParameterStore& store, const std::vector<Output>& outputs, Index inputs,
               bool has_bias, float scale)
    : scale_(scale), adapter_scale_(static_cast<float>(scale * store.adapters().scale)) {
  Index column = 0;
  for (const Output& output : outputs) {
    matrices_.push_back(
        {store.add(output.name + ".weight", Role::matrix, output.size, inputs, output.parts),
         nullptr, nullptr, column, output.size});
    column += output.size;
  }
  for (std::size_t i = 0; i < outputs.size(); ++i) {
    if (has_bias)
      matrices_[i].bias = store.add(outputs[i].name + ".bias", Role::table, 1, outputs[i].size);
    matrices_[i].a = store.add_factors(outputs[i].name, outputs[i].size, inputs);
  }
}

Linear::Linear(ParameterStore& store, const std::string& name, const Parameter& weight)
    : matrices_{{&weight, nullptr,
                 store.adapters().targets.empty()
                     ? nullptr
                     : store.add_factors(name, weight.rows, weight.cols),
                 0, weight.rows}},
      adapter_scale_(static_cast<float>(store.adapters().scale)) {}

void Linear::for_each_run(const Parameter* Matrix::*member, bool may_join,
                          Callback<const Parameter&, const Run&> take) const {
  const auto follows = [&](const Parameter& last, const Parameter* next) {
    return may_join && next != nullptr && next->value.dtype == last.value.dtype &&
           next->value.address == last.value.address + last.value.bytes() &&
           (last.partner == nullptr || next->rows == last.rows);
  };
  for (Index first = 0, end = 1; first < std::ssize(matrices_); first = end++) {
    if (matrices_[first].*member == nullptr) continue;
    while (end < std::ssize(matrices_) &&
           follows(*(matrices_[end - 1].*member), matrices_[end].*member))
      ++end;
    const Index column = matrices_[first].column;
    take(
        *(matrices_[first].*member),
        {first, end - first, column, matrices_[end - 1].column + matrices_[end - 1].size - column});
  }
}

Tensor Linear::adapter_input(const Pass& pass, const Tensor& x, const Parameter& a) {
  if (!pass.noise) return x;
  const Tensor dropped = pass.scratch.dropped.reshape(1, x.rows, x.cols);
  pass.device.run(dropout(pass, a, dropped, x));
  return dropped;
}

void Linear::forward(const Pass& pass, const Tensor& y, const Tensor& x,
                     const Tensor& projected) const {
  const float has_base = matrices_.front().weight != nullptr ? 1 : 0;
  for_each_run(&Matrix::weight, true, [&](const Parameter& weight, const Run& run) {
    pass.device.run(Matmul{run.of(y), x, with_rows(pass.operand(weight), run.size).t(), scale_, 0,
                           pass.weight_precision});
  });
  for_each_run(&Matrix::a, !pass.noise, [&](const Parameter& a, const Run& run) {
    const Pass thin = for_adapter(pass);
    const Tensor h = projected.slice_cols(run.first * a.cols, run.count * a.cols);
    thin.matmul(h, adapter_input(pass, x, a), side_by_side(pass.operand(*a.partner), run.count));
    thin.matmul(run.of(y).bands(run.count), h.bands(run.count),
                stacked(pass.operand(a), run.count).t(), adapter_scale_, has_base);
  });
  for_each_run(&Matrix::bias, false, [&](const Parameter& bias, const Run& run) {
    pass.device.combine(run.of(y), 1, run.of(y), scale_, bias.value.repeat_row(y.rows));
  });
}

void Linear::backward(const Pass& pass, const Tensor& d_x, const Tensor& d_y, const Tensor& x,
                      const Tensor& projected) const {
  float keep = 0;  // of d_x, once something has set it
  for_each_run(&Matrix::bias, false, [&](const Parameter& bias, const Run& run) {
    if (const Tensor d_bias = pass.gradient(&bias))
      pass.device.run(AddColumnSums{d_bias, run.of(d_y), {}, scale_});
  });
  for_each_run(&Matrix::weight, true, [&](const Parameter& weight, const Run& run) {
    if (const Tensor d_weight = pass.gradient(&weight))
      pass.matmul(with_rows(d_weight, run.size), run.of(d_y).t(), x, scale_, 1);
    if (d_x)
      pass.device.run(Matmul{d_x, run.of(d_y), with_rows(pass.operand(weight), run.size), scale_,
                             std::exchange(keep, 1), pass.weight_precision});
  });
  for_each_run(&Matrix::a, !pass.noise, [&](const Parameter& a, const Run& run) {
    const Pass thin = for_adapter(pass);
    const Tensor b = side_by_side(pass.operand(*a.partner), run.count);
    const Tensor h = projected.slice_cols(run.first * a.cols, b.cols);
    const Tensor d_h = pass.scratch.d_projected.reshape(1, x.rows, b.cols);
    const Tensor d_outputs = run.of(d_y).bands(run.count);
    const Tensor input = adapter_input(pass, x, a);
    thin.matmul(d_h.bands(run.count), d_outputs, stacked(pass.operand(a), run.count),
                adapter_scale_);
    thin.matmul(stacked(pass.gradient(&a), run.count), d_outputs.t(), h.bands(run.count),
                adapter_scale_, 1);
    thin.matmul(side_by_side(pass.gradient(a.partner), run.count), input.t(), d_h, 1, 1);
    if (!d_x) return;
    if (!pass.noise) return thin.matmul(d_x, d_h, b.t(), 1, std::exchange(keep, 1));
    thin.matmul(input, d_h, b.t());
    Dropout back = dropout(pass, a, d_x, input);
    back.accumulate = std::exchange(keep, 1) != 0;
    pass.device.run(back);
  });
}

}  // namespace loramuon
