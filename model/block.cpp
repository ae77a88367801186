#include "model/block.h"

namespace loramuon {
namespace {

Pass in_rows_that_go_on(Pass pass, const Block::Saved& saved) {
  if (saved.picks && pass.noise) pass.noise = pass.batch.target_noise;
  return pass;
}

// The gradient of all rows, from that of the picked ones.
void spread(const Pass& pass, const Tensor& d_all, const Tensor& d_picked) {
  pass.device.combine(d_all, 0, {});  // its rows may be padded
  pass.device.run(ScatterAddRows{pass.with_stem(d_all), pass.batch.picks, d_picked});
}

}  // namespace

Block::Saved::Saved(const Room& room, const Room& rest, const Architecture& architecture,
                    Index rank, Index rows, Index picked)
    : qkv(room, architecture, rank, rows),
      attention(room, architecture, qkv.out),
      picks(picked > 0),
      attended(picks ? rest.dear.take(picked, attention.out.cols, rest.dtype) : attention.out),
      projected(rest.dear.take(attended.rows, rank, rest.dtype)),
      middle(rest.dear.take(attended.rows, architecture.width)),
      mlp_input(rest.cheap.take(middle.rows, middle.cols, rest.dtype)),
      attention_out(architecture.output_norms ? rest.dear.take_like(mlp_input) : Tensor()),
      mlp_out(architecture.output_norms ? rest.dear.take_like(mlp_input) : Tensor()),
      mlp(rest, architecture, rank, middle.rows) {}

Block::Block(ParameterStore& store, const std::string& name, const Architecture& architecture,
             std::unique_ptr<Qkv> qkv, Index window, const Tensor& angles)
    : qkv_(std::move(qkv)),
      attention_(store, name + ".attention", architecture, window, angles),
      output_(store, {{name + ".attention.output", architecture.width}}, architecture.query_width(),
              architecture.output_bias, architecture.residual_mix),
      mlp_norm_(store, name + ".mlp_norm", architecture.width, architecture),
      mlp_(store, name + ".mlp", architecture),
      keep_(architecture.residual_keep) {
  if (!architecture.output_norms) return;
  attention_out_norm_ = Norm(store, name + ".attention_out_norm", architecture.width, architecture);
  mlp_out_norm_ = Norm(store, name + ".mlp_out_norm", architecture.width, architecture);
}

Residual Block::forward(const Pass& pass, const Saved& saved, const Residual& in) const {
  qkv_->forward(pass, saved.qkv, in);
  attention_.forward(pass, saved.attention);
  if (saved.picks) {
    pass.device.run(
        GatherRows{saved.attended, pass.with_stem(saved.attention.out), pass.batch.picks});
    pass.device.run(GatherRows{saved.middle, pass.with_stem(saved.qkv.input), pass.batch.picks});
  }
  const Pass rest = in_rows_that_go_on(pass, saved);
  const Tensor branch = pass.scratch.branch.first_rows(saved.middle.rows);
  output_.forward(rest, saved.attention_out ? saved.attention_out : branch, saved.attended,
                  saved.projected);
  if (saved.attention_out) attention_out_norm_.forward(rest, branch, {saved.attention_out});

  mlp_norm_.forward(rest, saved.mlp_input, {saved.picks ? saved.middle : saved.qkv.input, branch},
                    saved.middle);
  mlp_.forward(rest, saved.mlp, saved.mlp_out ? saved.mlp_out : branch, saved.mlp_input);
  if (saved.mlp_out) mlp_out_norm_.forward(rest, branch, {saved.mlp_out});
  return {saved.middle, branch};
}

void Block::backward(const Pass& pass, const Saved& saved, const Tensor& d_out,
                     bool input_trains) const {
  const Pass rest = in_rows_that_go_on(pass, saved);
  const Tensor d_normed = pass.scratch.d_normed.first_rows(d_out.rows);
  const auto d_branch = [&](const Norm& norm, const Tensor& before_norm) {
    const Tensor gradient = pass.scratch.branch.first_rows(d_out.rows);
    if (!before_norm && gradient.dtype == d_out.dtype) return d_out;
    before_norm ? norm.backward(rest, gradient, d_out, before_norm, 0)
                : pass.device.copy(gradient, d_out);
    return gradient;
  };
  if (pass.redoes_cheap) mlp_norm_.forward(rest, saved.mlp_input, {saved.middle});
  mlp_.backward(rest, saved.mlp, d_normed, d_branch(mlp_out_norm_, saved.mlp_out), saved.mlp_input);
  mlp_norm_.backward(rest, d_out, d_normed, saved.middle, keep_);

  Arena wide(pass.scratch.wide);
  const Shelf of_rows{wide, pass.batch.skipped};
  const Tensor d_qkv = of_rows.take_like(saved.qkv.out);
  const Tensor d_heads = of_rows.take_like(saved.attention.out);
  const Tensor d_attended = saved.picks ? wide.take_like(saved.attended) : d_heads;
  const Tensor d_stream = pass.scratch.d_stream.first_rows(d_qkv.rows);
  output_.backward(rest, d_attended, d_branch(attention_out_norm_, saved.attention_out),
                   saved.attended, saved.projected);
  if (saved.picks) {
    spread(pass, d_heads, d_attended);
    spread(pass, d_stream, d_out);
  }
  attention_.backward(pass, saved.attention, d_qkv, d_heads);
  qkv_->backward(pass, saved.qkv, input_trains ? d_stream : Tensor(), d_qkv, keep_);
}

}  // namespace loramuon
