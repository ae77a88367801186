#include "model/qkv.h"

namespace loramuon {

Qkv::Saved::Saved(const Room& room, const Architecture& architecture, Index rank, Index rows)
    : input(room.input.take(rows, architecture.width)),
      normed(room.cheap.take(rows, architecture.width, room.dtype)),
      out(room.dear.take(rows, architecture.query_width() + 2 * architecture.key_width(),
                         room.dtype)),
      projected(room.dear.take(rows, 3 * rank, room.dtype)) {}

Qkv::Qkv(ParameterStore& store, const std::string& block, const Architecture& architecture)
    : norm_(store, block + ".attention_norm", architecture.width, architecture) {
  const std::string name = block + ".attention.";
  const Index queries = architecture.query_width();
  const Index keys = architecture.key_width();
  std::vector<Linear::Output> outputs = {
      {name + "query", queries}, {name + "key", keys}, {name + "value", keys}};
  if (architecture.fused_qkv)
    outputs = {{name + "qkv", queries + 2 * keys, architecture.qkv_parts}};
  linear_ = Linear(store, outputs, architecture.width, architecture.qkv_bias);
}

void Qkv::forward(const Pass& pass, const Saved& saved, const Residual& in) const {
  norm_.forward(pass, saved.normed, in, saved.input);
  linear_.forward(pass, saved.out, saved.normed, saved.projected);
}

void Qkv::backward(const Pass& pass, const Saved& saved, const Tensor& d_input, const Tensor& d_out,
                   float keep) const {
  if (pass.redoes_cheap) norm_.forward(pass, saved.normed, {saved.input});
  const Tensor d_normed = d_input ? pass.scratch.d_normed.first_rows(d_out.rows) : Tensor();
  linear_.backward(pass, d_normed, d_out, saved.normed, saved.projected);
  if (d_input) norm_.backward(pass, d_input, d_normed, saved.input, keep);
}

}  // namespace loramuon
