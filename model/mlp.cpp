#include "model/mlp.h"

namespace loramuon {

Mlp::Saved::Saved(Arena& arena, const Architecture& architecture, Index rank, Index rows)
    : up(arena.take(rows, architecture.hidden)),
      gate(architecture.gated_mlp ? arena.take(rows, architecture.hidden) : Tensor()),
      hidden(arena.take(rows, architecture.hidden)),
      projected(arena.take(3, rows, rank)) {}

Mlp::Mlp(ParameterStore& store, const std::string& name, const Architecture& architecture)
    : nonlinearity_(architecture.nonlinearity) {
  const Index width = architecture.width;
  const Index hidden = architecture.hidden;
  if (architecture.gated_mlp) {
    gate_ = Linear(store, name + ".gate", hidden, width, architecture.mlp_bias);
  }
  up_ = Linear(store, name + ".up", hidden, width, architecture.mlp_bias);
  down_ = Linear(store, name + ".down", width, hidden, architecture.mlp_bias,
                 architecture.residual_mix);
}

void Mlp::forward(const Pass& pass, const Saved& saved, const Tensor& y, const Tensor& x) const {
  const Tensor up = pass.live(saved.up);
  const Tensor hidden = pass.live(saved.hidden);
  up_.forward(pass, up, x, saved.projected.matrix(0));
  if (const Tensor gate = pass.live(saved.gate)) {
    gate_.forward(pass, gate, x, saved.projected.matrix(1));
    pass.device.run(Activate{hidden, gate, up, nonlinearity_});
  } else {
    pass.device.run(Activate{hidden, up, {}, nonlinearity_});
  }
  down_.forward(pass, y, hidden, saved.projected.matrix(2));
}

void Mlp::backward(const Pass& pass, const Saved& saved, const Tensor& d_x, const Tensor& d_y,
                   const Tensor& x) const {
  const Tensor d_hidden = pass.scratch.wide.reshape(1, pass.rows(), saved.hidden.cols);
  down_.backward(pass, d_hidden, d_y, pass.live(saved.hidden), saved.projected.matrix(2));
  // The saved derivatives become the gradients, in place.
  const Tensor d_up = pass.live(saved.up);
  pass.device.map(d_up, Function::product, d_up, d_hidden);
  up_.backward(pass, d_x, d_up, x, saved.projected.matrix(0));
  if (const Tensor d_gate = pass.live(saved.gate)) {
    pass.device.map(d_gate, Function::product, d_gate, d_hidden);
    gate_.backward(pass, d_x, d_gate, x, saved.projected.matrix(1), 1);
  }
}

}  // namespace loramuon
