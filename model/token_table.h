#pragma once

#include "model/sublayer.h"

namespace loramuon {

// The first block's queries, keys and values, for each token of a small vocabulary.
// Before RoPE they depend on the token alone. So a shard's first micro-batch projects the whole
// vocabulary, and each looks its rows up. The last backpropagates their gradients, summed by token.
class TokenTable {
 public:
  TokenTable(const InputProjection& qkv, const Parameter& embedding,
             const ActivationAllocator& allocator);

  // out: [rows, query_dim + 2 kv_dim]
  void forward(const Context& ctx, const Tensor& out) const;
  // d_x becomes keep d_x: the rest of the gradient goes straight to the embedding.
  void backward(const Context& ctx, const Tensor& d_x, const Tensor& d_out, float keep) const;

 private:
  const InputProjection& qkv_;
  const Parameter& embedding_;
  InputProjection::Saved table_;  // with a row for each token of the vocabulary
  Tensor d_table_;
};

}  // namespace loramuon
