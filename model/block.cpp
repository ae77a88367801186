#include "model/block.h"

namespace loramuon {

Block::Saved::Saved(Arena& arena, const Architecture& architecture, Index rank, Index rows)
    : qkv(arena, architecture, rank, rows),
      attention(arena, architecture, rank, qkv.out),
      middle(arena.take_like(qkv.input)),
      mlp_input(arena.take_like(qkv.input)),
      mlp(arena, architecture, rank, rows) {}

Block::Block(ParameterStore& store, const std::string& name, const Architecture& architecture,
             std::unique_ptr<Qkv> qkv)
    : qkv_(std::move(qkv)),
      attention_(store, name + ".attention", architecture),
      mlp_norm_(store, name + ".mlp_norm", architecture.width, architecture),
      mlp_(store, name + ".mlp", architecture),
      keep_(architecture.residual_keep) {}

Residual Block::forward(const Pass& pass, const Saved& saved, const Residual& in,
                        const Tensor& branch, const Tensor& angles) const {
  const Tensor middle = pass.live(saved.middle);
  qkv_->forward(pass, saved.qkv, in);
  attention_.forward(pass, saved.attention, branch, angles);
  mlp_norm_.forward(pass, pass.live(saved.mlp_input), {pass.live(saved.qkv.input), branch}, middle);
  mlp_.forward(pass, saved.mlp, branch, pass.live(saved.mlp_input));
  return {middle, branch};
}

void Block::backward(const Pass& pass, const Saved& saved, const Tensor& angles,
                     bool input_trains) const {
  const Tensor d_stream = pass.live(pass.scratch.d_stream);
  const Tensor d_normed = pass.live(pass.scratch.d_normed);
  mlp_.backward(pass, saved.mlp, d_normed, d_stream, pass.live(saved.mlp_input));
  mlp_norm_.backward(pass, d_stream, d_normed, pass.live(saved.middle), keep_);
  const Projections d = attention_.backward(pass, saved.attention, d_stream, angles);
  qkv_->backward(pass, saved.qkv, input_trains ? d_stream : Tensor(), d, keep_);
}

}  // namespace loramuon
