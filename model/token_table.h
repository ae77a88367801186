#pragma once

#include "model/qkv.h"

namespace loramuon {

// The first block's queries, keys and values, for each token of a small vocabulary.
// With rotary positions they depend on the token alone, so the vocabulary is projected once for a
// portion, whose passes look their rows up. The gradients are summed by token, and taken back once
// too.
class TokenTable final : public Qkv {
 public:
  using Qkv::Qkv;

  // Once for each lane, after the parameters are placed.
  void plan_lane(Arena& arena, const Architecture& architecture, Index rank,
                 const Parameter& embedding);

  void forward(const Pass& pass, const Saved& saved, const Residual& in) const override;
  void backward(const Pass& pass, const Saved& saved, const Tensor& d_input, const Tensor& d_out,
                float keep) const override;

 private:
  // A row for each token of the vocabulary.
  struct Table {
    Saved saved;
    Tensor gradients;  // absent unless the model trains
  };

  const Parameter* embedding_ = nullptr;
  std::vector<Table> tables_;  // by lane
};

}  // namespace loramuon
