#pragma once

#include <vector>

#include "model/context.h"

namespace loramuon {

// y = scale (x W^T + bias), where W is a dense matrix, a LoRA adapter s A B^T, or their sum.
// A is [outputs, rank] and B is [inputs, rank]. Neither A B^T nor its gradient is ever formed.
// W may be several matrices over one input, such as Q, K and V, whose outputs lie side by side.
// Or it may be a matrix for each expert, if the context has the rows sorted by expert.
class Linear {
 public:
  struct Output {
    std::string name;
    Index size;
    Index parts = 1;  // the matrices that a dense optimizer sees in it
  };

  Linear() = default;
  Linear(ParameterStore& store, const std::vector<Output>& outputs, Index inputs, bool has_bias,
         float scale = 1);
  // Over a matrix that is declared already. It has an adapter only if that is asked for by name.
  Linear(ParameterStore& store, const std::string& name, const Parameter& weight, float scale = 1);

  // Call once the parameters are placed. Matrices that are neighbours in memory then share a GEMM.
  void fuse(bool has_dropout);

  // x: [rows, inputs], y: [rows, outputs]. `lora_hidden` [rows, lora_dim] gets x B.
  void forward(const Context& ctx, const Tensor& y, const Tensor& x,
               const Tensor& lora_hidden) const;
  // Adds to the parameters' gradients, and sets d_x unless it is absent. An x that was not saved
  // can be recomputed just before it is read, which is after d_x is set.
  void backward(
      const Context& ctx, const Tensor& d_x, const Tensor& d_y, const Tensor& x,
      const Tensor& lora_hidden, Callback<> recompute_x = [] {}) const;
  // out [count, inputs] = these rows of scale W. `rows` must ascend.
  void read_rows(Device& cpu, const Tensor& out, Index expert, std::span<const std::int32_t> rows,
                 bool with_adapters) const;

  Index inputs() const { return inputs_; }
  Index outputs() const { return matrices_.back().column + matrices_.back().size; }
  Index experts() const { return experts_; }
  Index lora_dim() const { return rank_ * std::ssize(matrices_); }
  Index index() const { return index_; }  // among the model's Linears
  bool is_frozen() const;
  double flops_per_row() const;

 private:
  // One of the matrices. Any of its parameters may be null.
  struct Matrix {
    const Parameter *weight, *bias, *a;  // the partner of `a` is B
    Index column, size;                  // its part of y
  };
  // Neighbouring weights as one: [their outputs, inputs].
  struct FusedWeight {
    Parameter weight;
    Index column;
  };
  // `count` neighbouring adapters of one shape.
  struct FusedAdapter {
    Parameter a;  // [count, outputs of each, rank]
    Parameter b;  // [inputs, count * rank]
    Index column, hidden_column, count = 1;

    // The columns of y [rows, outputs] that it adds to, as [count, rows, outputs of each].
    Tensor outputs_in(const Tensor& y) const {
      return y.slice_cols(column, count * a.value.rows).chunks(count);
    }
    Tensor hidden_in(const Tensor& lora_hidden) const {
      return lora_hidden.slice_cols(hidden_column, b.value.cols);
    }
  };

  void input_backward(const Context& ctx, const Tensor& d_x, const Tensor& d_lora,
                      const Tensor& d_y) const;

  std::vector<Matrix> matrices_;
  std::vector<FusedWeight> weights_;
  std::vector<FusedAdapter> adapters_;
  Index index_ = 0, inputs_ = 0, rank_ = 0, experts_ = 1;
  float scale_ = 1, adapter_scale_ = 1;
};

}  // namespace loramuon
