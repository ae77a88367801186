#pragma once

#include "model/block.h"

namespace loramuon {

// The first block's queries, keys and values, for each token of a small vocabulary.
// With rotary positions they depend on the token alone, so the vocabulary is projected once for a
// portion, whose passes look their rows up. The gradients are summed by token, and taken back once
// too.
class TokenTable {
 public:
  TokenTable(Arena& arena, const Architecture& architecture, Index rank, const Block& block,
             const Parameter& embedding);

  // Before a portion's first pass.
  void fill(const Pass& pass) const;
  void look_up(const Pass& pass, const Attention::Projections& out, const Tensor& tokens) const;
  void add_gradients(const Pass& pass, const Attention::Projections& d, const Tensor& tokens) const;
  // After a portion's last pass: adds to the gradients of the block and of the embedding.
  void backward(const Pass& pass) const;

 private:
  Pass over_vocabulary(Pass pass) const;

  const Block* block_;
  const Parameter* embedding_;
  Block::Saved saved_;  // a row for each token of the vocabulary
  Attention::Projections gradients_;
};

}  // namespace loramuon
