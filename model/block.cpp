#include "model/block.h"

namespace loramuon {

Block::Saved::Saved(Arena& arena, const Architecture& architecture, Index rank, Index rows)
    : input(arena.take(rows, architecture.width)),
      middle(arena.take_like(input)),
      attention_input(arena.take_like(input)),
      mlp_input(arena.take_like(input)),
      attention(arena, architecture, rank, rows),
      mlp(arena, architecture, rank, rows) {}

Block::Block(ParameterStore& store, const std::string& name, const Architecture& architecture)
    : attention_norm_(store, name + ".attention_norm", architecture.width, architecture),
      attention_(store, name + ".attention", architecture),
      mlp_norm_(store, name + ".mlp_norm", architecture.width, architecture),
      mlp_(store, name + ".mlp", architecture),
      keep_(architecture.residual_keep) {}

void Block::project(const Pass& pass, const Saved& saved, const Residual& in) const {
  attention_norm_.forward(pass, pass.live(saved.attention_input), in, pass.live(saved.input));
  attention_.project(pass, saved.attention, pass.live(saved.attention_input));
}

Residual Block::finish(const Pass& pass, const Saved& saved, const Tensor& branch,
                       const Tensor& angles) const {
  const Tensor middle = pass.live(saved.middle);
  attention_.attend(pass, saved.attention, branch, angles);
  mlp_norm_.forward(pass, pass.live(saved.mlp_input), {pass.live(saved.input), branch}, middle);
  mlp_.forward(pass, saved.mlp, branch, pass.live(saved.mlp_input));
  return {middle, branch};
}

Attention::Projections Block::finish_backward(const Pass& pass, const Saved& saved,
                                              const Tensor& angles) const {
  const Tensor d_stream = pass.live(pass.scratch.d_stream);
  const Tensor d_normed = pass.live(pass.scratch.d_normed);
  mlp_.backward(pass, saved.mlp, d_normed, d_stream, pass.live(saved.mlp_input));
  mlp_norm_.backward(pass, d_stream, d_normed, pass.live(saved.middle), keep_);
  return attention_.attend_backward(pass, saved.attention, d_stream, angles);
}

void Block::project_backward(const Pass& pass, const Saved& saved, const Tensor& d_input,
                             const Attention::Projections& d, float keep) const {
  const Tensor d_normed = d_input ? pass.live(pass.scratch.d_normed) : Tensor();
  attention_.project_backward(pass, saved.attention, d_normed, d, pass.live(saved.attention_input));
  if (d_input) attention_norm_.backward(pass, d_input, d_normed, pass.live(saved.input), keep);
}

}  // namespace loramuon
