#pragma once

#include <optional>
#include <vector>

#include "model/block.h"
#include "model/head.h"

namespace loramuon {

// A decoder-only transformer: its layers and their parameters. It holds no activations, so any
// number of Sessions can run it.
class Model {
 public:
  struct Saved {
    PerLayerEmbedding::Saved per_layer;
    std::vector<Block::Saved> blocks;
    Tensor residual;  // [targets, d_model]: after the last block
    Tensor hidden;    // [targets, d_model]: after the final norm
  };

  // Declares the parameters, and gives them no memory: enough to list them, or to count FLOPs.
  explicit Model(Architecture architecture, const Adapters& adapters = {});
  // Also places them, with a buffer of gradients for each of `shards`.
  Model(Arenas& arenas, const Architecture& architecture, const Adapters& adapters, Index shards,
        const Holder& holder = {});
  Model(const Model&) = delete;
  Model& operator=(const Model&) = delete;

  // From the micro-batch's tokens to the hidden states [targets, d_model], which the head reads.
  Tensor forward(const Context& ctx, const Saved& saved) const;
  // From their gradient, which it overwrites, to the parameters'. Reports each block when it is
  // done.
  void backward(const Context& ctx, const Saved& saved, const Tensor& d_hidden,
                Callback<Index> block_done) const;

  KvCache allocate_cache(Arena& arena, const CacheSize& size) const;

  const Architecture& architecture() const { return shape_; }
  const ParameterStore& parameters() const { return store_; }
  const Parameter& embedding() const { return *embedding_; }
  const std::optional<PerLayerEmbedding>& per_layer_embedding() const { return per_layer_; }
  const std::vector<Block>& blocks() const { return blocks_; }
  const Head& head() const { return head_; }
  // In the order of their indexes.
  const std::vector<const Linear*>& linears() const { return linears_; }
  Flops flops() const;

 private:
  Architecture shape_;
  ParameterStore store_;
  const Parameter* embedding_;            // [vocabulary, d_model]
  const Parameter* positions_ = nullptr;  // [positions, d_model], where there is no RoPE
  std::optional<PerLayerEmbedding> per_layer_;
  std::vector<Block> blocks_;
  Norm final_norm_;
  Head head_;
  std::vector<const Linear*> linears_;
};

}  // namespace loramuon
