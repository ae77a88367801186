#pragma once

#include "model/token_table.h"

namespace loramuon {

// x + out(attend(rope(qkv(norm(x))))): causal self-attention, with optional QK-norm, grouped
// queries and a sliding window.
class Attention {
 public:
  struct Saved {
    InputProjection::Saved qkv;  // its output is [rows, query_dim + 2 kv_dim]
    Tensor rotated;    // [rows, query_dim + kv_dim]: queries and keys after QK-norm and RoPE
    Tensor heads;      // [rows, query_dim]
    Tensor logsumexp;  // [rows, heads]
    Tensor softmax;    // of short sequences: see Attend
    OutputProjection::Saved out;
    Tensor d_qkv, d_heads;
    Tensor d_prefix;  // [prefix, 2 kv_dim]: of a shared prefix's keys and values, summed so far
    const TokenTable* token_table = nullptr;  // in place of `qkv`, if there is one
  };

  // With no `needs_input_gradient`, nothing before this layer is trained.
  Attention(ParameterStore& store, const std::string& block, const Architecture& shape, Index layer,
            bool needs_input_gradient);

  Saved allocate(const ActivationAllocator& allocator) const;
  Residual forward(const Context& ctx, const Saved& saved, const Residual& x) const;
  // Turns d_x [rows, d_model] from the gradient of the output into that of the input.
  void backward(const Context& ctx, const Saved& saved, const Tensor& d_x) const;
  Flops flops() const;

  InputProjection qkv;
  Norm query_norm, key_norm;
  OutputProjection out;

 private:
  void rotate(const Context& ctx, const Saved& saved) const;
  void rotate_backward(const Context& ctx, const Saved& saved) const;
  Attend attend_operation(const Context& ctx, const Saved& saved) const;
  Attend with_cache(const Context& ctx, Attend attend) const;
  void sum_prefix_gradients(const Context& ctx, const Saved& saved) const;
  Tensor rope_table(const Context& ctx) const;

  Tensor queries(const Tensor& x) const { return x.slice_cols(0, shape_.query_dim()); }
  Tensor keys(const Tensor& x) const { return x.slice_cols(shape_.query_dim(), shape_.kv_dim()); }
  Tensor values(const Tensor& x) const {
    return x.slice_cols(shape_.query_dim() + shape_.kv_dim(), shape_.kv_dim());
  }
  Tensor queries_and_keys(const Tensor& x) const {
    return x.slice_cols(0, shape_.query_dim() + shape_.kv_dim());
  }
  // [rows, heads * head_size] as [heads, rows, head_size]
  Tensor by_head(const Tensor& x) const { return x.chunks(x.cols / shape_.head_size); }

  const Architecture& shape_;
  Index layer_;
  LayerKind kind_;
  bool needs_input_gradient_;
};

}  // namespace loramuon
