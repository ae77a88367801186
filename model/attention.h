#pragma once

#include "model/token_table.h"

namespace loramuon {

// x + out(attend(rope(qkv(norm(x))))): causal self-attention. Optional are grouped queries, a
// sliding window, norms on each head, a gate on the output, and an earlier layer's keys and values.
class Attention {
 public:
  struct Saved {
    InputProjection::Saved qkv;  // its output has the queries, with any gates, then keys and values
    Tensor rotated;      // [rows, query_dim + kv_dim]: queries and keys after QK-norm and RoPE
    Tensor key, value;   // [rows, kv_dim]: as they are attended to
    Tensor heads;        // [rows, query_dim]
    Tensor logsumexp;    // [rows, heads]
    Tensor softmax;      // of short sequences: see Attend
    Tensor gate, gated;  // [rows, query_dim]; with no gate, `gated` is `heads`
    OutputProjection::Saved out;
    Tensor d_qkv, d_heads;
    Tensor d_shared_kv;                       // see SharedKv
    PrefixGradient d_prefix;                  // of the keys and values
    const TokenTable* token_table = nullptr;  // in place of `qkv`, if there is one

    Tensor input() const { return qkv.input; }
  };

  explicit Attention(const LayerPlace& place);

  Saved allocate(const ActivationAllocator& allocator) const;
  LayerCache allocate_cache(Arena& arena, const CacheSize& size) const;
  Residual forward(const Context& ctx, const Saved& saved, const Residual& x) const;
  void backward(const Context& ctx, const Saved& saved, const Tensor& d_x) const;
  Flops flops() const;
  std::vector<Linear*> linears() { return {&qkv.linear, &out.linear}; }

  InputProjection qkv;
  Norm query_norm, key_norm, value_norm;
  OutputProjection out;

 private:
  void rotate(const Context& ctx, const Saved& saved) const;
  void rotate_backward(const Context& ctx, const Saved& saved) const;
  void output_backward(const Context& ctx, const Saved& saved, const Tensor& d_x) const;
  Attend attend_operation(const Context& ctx, const Saved& saved) const;
  Attend with_cache(const Context& ctx, Attend attend) const;
  void sum_kv_gradients(const Context& ctx, const Saved& saved) const;
  Tensor rope_table(const Context& ctx) const;

  bool has_own_kv() const { return kind_.kv_source < 0; }
  Index query_dim() const { return shape_.heads * head_size_; }
  Index kv_dim() const { return shape_.kv_heads * head_size_; }
  // Parts of the projection, or of its gradient. Under a gate each head is a query and then a gate.
  Index first_key() const { return shape_.gated_attention ? 2 * query_dim() : query_dim(); }
  Tensor queries(const Tensor& x) const { return head_parts(x, 0); }
  Tensor gates(const Tensor& x) const { return head_parts(x, 1); }
  Tensor keys(const Tensor& x) const { return x.slice_cols(first_key(), kv_dim()); }
  Tensor values(const Tensor& x) const { return x.slice_cols(first_key() + kv_dim(), kv_dim()); }
  // The columns that lie as those of `rotated` do.
  Tensor queries_and_keys(const Tensor& x) const {
    return x.slice_cols(first_key() - query_dim(), query_dim() + (has_own_kv() ? kv_dim() : 0));
  }
  // [heads, rows, head_size]
  Tensor head_parts(const Tensor& x, Index part) const {
    return x.slice_cols(0, first_key())
        .chunks(shape_.heads)
        .slice_cols(part * head_size_, head_size_);
  }
  Tensor by_head(const Tensor& x) const { return x.chunks(x.cols / head_size_); }

  const Architecture& shape_;
  Index layer_, head_size_;
  LayerKind kind_;
  Index last_kv_user_;  // of the layers that reuse the same keys and values, or -1
};

}  // namespace loramuon
