#include "model/mlp.h"

namespace loramuon {

Mlp::Saved::Saved(const Room& room, const Architecture& architecture, Index rank, Index rows)
    : raised(
          room.dear.take(rows, (architecture.gated_mlp ? 2 : 1) * architecture.hidden, room.dtype)),
      hidden(room.cheap.take(rows, architecture.hidden, room.dtype)),
      projected_up(room.dear.take(rows, (architecture.gated_mlp ? 2 : 1) * rank, room.dtype)),
      projected_down(room.dear.take(rows, rank, room.dtype)) {}

Mlp::Mlp(ParameterStore& store, const std::string& name, const Architecture& architecture)
    : nonlinearity_(architecture.nonlinearity) {
  const Index hidden = architecture.hidden;
  std::vector<Linear::Output> raised = {{name + ".up", hidden}};
  if (architecture.gated_mlp) raised.insert(raised.begin(), {name + ".gate", hidden});
  if (architecture.fused_gate) raised = {{name + ".gate_up", 2 * hidden, 2}};
  up_ = Linear(store, raised, architecture.width, architecture.mlp_bias);
  down_ = Linear(store, {{name + ".down", architecture.width}}, hidden, architecture.mlp_bias,
                 architecture.residual_mix);
}

void Mlp::activate(const Pass& pass, const Saved& saved, bool keeps_inputs) const {
  const Tensor halves = saved.raised.bands(saved.raised.cols / saved.hidden.cols);
  pass.device.run(Activate{saved.hidden, halves.matrix(0),
                           halves.batch > 1 ? halves.matrix(1) : Tensor(), nonlinearity_,
                           keeps_inputs});
}

void Mlp::forward(const Pass& pass, const Saved& saved, const Tensor& y, const Tensor& x) const {
  up_.forward(pass, saved.raised, x, saved.projected_up);
  activate(pass, saved, pass.redoes_cheap);
  down_.forward(pass, y, saved.hidden, saved.projected_down);
}

void Mlp::backward(const Pass& pass, const Saved& saved, const Tensor& d_x, const Tensor& d_y,
                   const Tensor& x) const {
  if (pass.redoes_cheap) activate(pass, saved, false);
  Arena wide(pass.scratch.wide);
  const Tensor d_hidden = Shelf{wide}.take_like(saved.hidden);
  down_.backward(pass, d_hidden, d_y, saved.hidden, saved.projected_down);
  const Tensor halves = saved.raised.bands(saved.raised.cols / saved.hidden.cols);
  pass.device.map(halves, Function::product, halves, d_hidden.repeat(halves.batch));
  up_.backward(pass, d_x, saved.raised, x, saved.projected_up);
}

}  // namespace loramuon
