#include "model/linear.h"

#include <algorithm>
#include <array>

#include "kernels/adapter_gemms.h"
#include "kernels/random.h"

namespace loramuon {
namespace {

// Whether `next` begins where `fused` ends.
bool continues(const Tensor& fused, const Tensor& next) {
  return next.dtype == fused.dtype && next.address == fused.address + fused.bytes();
}

// Widens a parameter, and its gradient if it has one, over the memory that follows it.
void grow(Parameter& fused, Index Tensor::*side, Index by) {
  fused.value.*side += by;
  if (fused.gradient) fused.gradient.*side += by;
}

// Each adapter drops other inputs, by the name of its factor A.
Dropout dropout(const Context& ctx, const Parameter& a, const Tensor& out, const Tensor& x) {
  const auto salt = static_cast<std::uint32_t>(Random(0, a.name).next());
  return {out, x, ctx.rows(ctx.dropout_seeds), salt, ctx.parameters.adapters().dropout};
}

// x, or what dropout leaves of it.
Tensor adapter_input(const Context& ctx, const Parameter& a, const Tensor& x) {
  if (!ctx.dropout_seeds) return x;
  const Tensor dropped = ctx.scratch.dropped.reshape(1, x.rows, x.cols);
  ctx.device.run(dropout(ctx, a, dropped, x));
  return dropped;
}

// At most one GEMM for each of a Linear's matrices.
struct Gemms {
  void add(const Matmul& gemm) { room.at(count++) = gemm; }
  std::span<const Matmul> all() const { return std::span(room).first(count); }

  std::array<Matmul, 4> room;
  std::size_t count = 0;
};

// In this order. A GEMM with packed weights takes the adapters' GEMMs along.
void multiply(const Context& ctx, const Gemms& down, const Gemms& base, const Gemms& up) {
  if (Matmul fused = base.room.front(); fused.b_is_packed && !ctx.expert_offsets) {
    const AdapterGemms adapters{down.all(), up.all()};
    fused.adapters = &adapters;
    return ctx.matmul(fused);
  }
  for (const Gemms* gemms : {&down, &base, &up}) {
    for (const Matmul& gemm : gemms->all()) ctx.matmul(gemm);
  }
}

}  // namespace

Linear::Linear(ParameterStore& store, const std::vector<Output>& outputs, Index inputs,
               bool has_bias, float scale)
    : index_(store.next_linear_index()),
      inputs_(inputs),
      rank_(store.adapters().rank),
      scale_(scale),
      adapter_scale_(static_cast<float>(scale * store.adapters().scale)) {
  // The weights are declared first, so that they lie side by side.
  Index column = 0;
  for (const auto& [name, size, parts] : outputs) {
    matrices_.push_back({store.add(name + ".weight", Role::matrix, size, inputs, parts), nullptr,
                         nullptr, column, size});
    column += size;
  }
  for (std::size_t i = 0; i < outputs.size(); ++i) {
    if (has_bias)
      matrices_[i].bias = store.add(outputs[i].name + ".bias", Role::table, 1, outputs[i].size);
    matrices_[i].a = store.add_factors(outputs[i].name, outputs[i].size, inputs);
  }
}

Linear::Linear(ParameterStore& store, const std::string& name, const Parameter& weight, float scale)
    : matrices_{{&weight, nullptr, nullptr, 0, weight.rows}},
      index_(store.next_linear_index()),
      inputs_(weight.cols),
      rank_(store.adapters().rank),
      experts_(weight.count),
      scale_(scale),
      adapter_scale_(static_cast<float>(scale * store.adapters().scale)) {
  if (!store.adapters().targets.empty())
    matrices_.front().a = store.add_factors(name, weight.rows, weight.cols, weight.count);
}

void Linear::fuse(bool has_dropout) {
  for (Index i = 0; i < std::ssize(matrices_); ++i) {
    const Matrix& matrix = matrices_[i];
    if (matrix.weight != nullptr) {
      if (!weights_.empty() && continues(weights_.back().weight.value, matrix.weight->value)) {
        grow(weights_.back().weight, &Tensor::rows, matrix.size);
      } else {
        weights_.push_back({*matrix.weight, matrix.column});
      }
    }
    if (matrix.a == nullptr) continue;
    // Under dropout each adapter has an input of its own.
    const Matrix* before = i > 0 && !has_dropout ? &matrices_[i - 1] : nullptr;
    if (before != nullptr && before->a != nullptr && before->size == matrix.size &&
        continues(before->a->value, matrix.a->value)) {
      ++adapters_.back().count;
      grow(adapters_.back().a, &Tensor::batch, 1);
      grow(adapters_.back().b, &Tensor::cols, rank_);
    } else {
      adapters_.push_back({*matrix.a, *matrix.a->partner, matrix.column, i * rank_});
    }
  }
}

void Linear::forward(const Context& ctx, const Tensor& y, const Tensor& x,
                     const Tensor& lora_hidden) const {
  const PackedLinear* packed = ctx.packed.empty() ? nullptr : &ctx.packed[index_];
  const bool is_merged = packed != nullptr && packed->has_adapters;
  Gemms down, base, up;
  // y = scale x W^T
  if (packed != nullptr) {
    base.add({y, x, packed->forward, 1, 0, Precision::int8, true});
  } else {
    for (const auto& [weight, column] : weights_) {
      base.add({y.slice_cols(column, weight.value.rows), x, ctx.operand(weight).t(), scale_, 0,
                ctx.weight_precision});
    }
  }
  for (const FusedAdapter& adapter : std::span(adapters_).first(is_merged ? 0 : adapters_.size())) {
    // h = dropout(x) B. What dropout leaves does not last, so that GEMM cannot wait.
    const Tensor h = adapter.hidden_in(lora_hidden);
    const Matmul gemm{
        h, adapter_input(ctx, adapter.a, x), ctx.operand(adapter.b), 1, 0, ctx.adapter_precision};
    ctx.dropout_seeds ? ctx.matmul(gemm) : down.add(gemm);
    // y += s h A^T
    up.add({adapter.outputs_in(y), h.chunks(adapter.count), ctx.operand(adapter.a).t(),
            adapter_scale_, base.count > 0 ? 1.0F : 0.0F, ctx.adapter_precision});
  }
  multiply(ctx, down, base, up);
  // y += scale bias
  for (const Matrix& matrix : matrices_) {
    if (matrix.bias == nullptr) continue;
    const Tensor part = y.slice_cols(matrix.column, matrix.size);
    ctx.device.combine(part, 1, part, scale_, matrix.bias->value.repeat_row(y.rows));
  }
}

void Linear::backward(const Context& ctx, const Tensor& d_x, const Tensor& d_y, const Tensor& x,
                      const Tensor& lora_hidden, Callback<> recompute_x) const {
  // d_bias += scale * the sum over rows of d_y
  for (const Matrix& matrix : matrices_) {
    if (const Tensor d_bias = ctx.gradient(matrix.bias))
      ctx.device.run(AddColumnSums{d_bias, d_y.slice_cols(matrix.column, matrix.size), {}, scale_});
  }
  // d_A += s d_y^T h
  for (const FusedAdapter& adapter : adapters_) {
    ctx.matmul({ctx.gradient(&adapter.a), adapter.outputs_in(d_y).t(),
                adapter.hidden_in(lora_hidden).chunks(adapter.count), adapter_scale_, 1,
                ctx.adapter_precision});
  }
  const Tensor d_lora =
      adapters_.empty() ? Tensor() : ctx.scratch.d_lora.reshape(1, x.rows, lora_dim());
  input_backward(ctx, d_x, d_lora, d_y);
  recompute_x();
  // d_W += scale d_y^T x
  for (const auto& [weight, column] : weights_) {
    if (const Tensor d_weight = ctx.gradient(&weight))
      ctx.matmul(
          {d_weight, d_y.slice_cols(column, weight.value.rows).t(), x, scale_, 1, ctx.precision});
  }
  // d_B += dropout(x)^T d_h
  for (const FusedAdapter& adapter : adapters_) {
    ctx.matmul({ctx.gradient(&adapter.b), adapter_input(ctx, adapter.a, x).t(),
                adapter.hidden_in(d_lora), 1, 1, ctx.adapter_precision});
  }
}

// Sets d_x, and each adapter's d_h in `d_lora`.
void Linear::input_backward(const Context& ctx, const Tensor& d_x, const Tensor& d_lora,
                            const Tensor& d_y) const {
  Gemms down, base, up;
  const auto beta = [&] { return base.count + up.count > 0 ? 1.0F : 0.0F; };
  // d_x = scale d_y W
  if (d_x && !ctx.packed.empty()) {
    base.add({d_x, d_y, ctx.packed[index_].backward, 1, 0, Precision::int8, true});
  } else if (d_x) {
    for (const auto& [weight, column] : weights_) {
      base.add({d_x, d_y.slice_cols(column, weight.value.rows), ctx.operand(weight), scale_, beta(),
                ctx.weight_precision});
    }
  }
  for (const FusedAdapter& adapter : adapters_) {
    // d_h = s d_y A
    const Tensor d_h = adapter.hidden_in(d_lora);
    down.add({d_h.chunks(adapter.count), adapter.outputs_in(d_y), ctx.operand(adapter.a),
              adapter_scale_, 0, ctx.adapter_precision});
    // d_x += d_h B^T
    if (d_x && !ctx.dropout_seeds)
      up.add({d_x, d_h, ctx.operand(adapter.b).t(), 1, beta(), ctx.adapter_precision});
  }
  multiply(ctx, down, base, up);
  if (!d_x || !ctx.dropout_seeds) return;
  for (const FusedAdapter& adapter : adapters_) {
    // d_x += dropout(d_h B^T)
    const Tensor product = ctx.scratch.dropped.reshape(1, d_x.rows, d_x.cols);
    ctx.matmul({product, adapter.hidden_in(d_lora), ctx.operand(adapter.b).t(), 1, 0,
                ctx.adapter_precision});
    Dropout back = dropout(ctx, adapter.a, d_x, product);
    back.accumulate = !weights_.empty() || &adapter != adapters_.data();
    ctx.device.run(back);
  }
}

void Linear::read_rows(Device& cpu, const Tensor& out, Index expert,
                       std::span<const std::int32_t> rows, bool with_adapters) const {
  for (const auto& [weight, bias, a, column, size] : matrices_) {
    std::vector<std::int32_t> own(std::ranges::lower_bound(rows, column),
                                  std::ranges::lower_bound(rows, column + size));
    const Index count = std::ssize(own);
    if (count == 0) continue;
    const Tensor part =
        out.slice_rows(std::ranges::lower_bound(rows, column) - rows.begin(), count);
    for (std::int32_t& row : own) row -= static_cast<std::int32_t>(column);
    const Tensor ids =
        Tensor::dense(reinterpret_cast<std::uintptr_t>(own.data()), 1, count, 1, DType::i32);
    if (weight != nullptr) cpu.run(GatherRows{part, weight->value.matrix(expert), ids});
    if (a == nullptr || !with_adapters) {
      if (scale_ != 1) cpu.scale(part, scale_);
      continue;
    }
    // scale W + s A B^T
    std::vector<float> a_rows;
    for (const std::int32_t row : own) {
      for (Index r = 0; r < rank_; ++r) a_rows.push_back(a->value.at(expert, row, r));
    }
    cpu.matmul(part, host_view(a_rows, count, rank_), a->partner->value.matrix(expert).t(),
               adapter_scale_, weight != nullptr ? scale_ : 0);
  }
}

bool Linear::is_frozen() const {
  return std::ranges::all_of(
      matrices_, [](const Matrix& matrix) { return matrix.a == nullptr && matrix.weight->frozen; });
}

// A matrix costs 2 FLOPs an element forward, 2 for d_x, and unless it is frozen 2 for its gradient.
double Linear::flops_per_row() const {
  Index flops = 0;
  for (const Matrix& matrix : matrices_) {
    if (matrix.weight != nullptr) flops += (matrix.weight->frozen ? 4 : 6) * matrix.size * inputs_;
    if (matrix.a != nullptr) flops += 6 * (matrix.size + inputs_) * rank_;
  }
  return static_cast<double>(flops);
}

}  // namespace loramuon
