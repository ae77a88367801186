#include "model/qkv.h"

namespace loramuon {

Projections::Projections(Arena& arena, const Architecture& architecture, Index rows) {
  const Index queries = architecture.heads * architecture.head_size;
  const Index keys = architecture.key_heads * architecture.head_size;
  if (architecture.fused_qkv) fused = arena.take(rows, queries + 2 * keys);
  query = fused ? fused.slice_cols(0, queries) : arena.take(rows, queries);
  key = fused ? fused.slice_cols(queries, keys) : arena.take(rows, keys);
  value = fused ? fused.slice_cols(queries + keys, keys) : arena.take(rows, keys);
}

Qkv::Saved::Saved(Arena& arena, const Architecture& architecture, Index rank, Index rows)
    : input(arena.take(rows, architecture.width)),
      normed(arena.take_like(input)),
      out(arena, architecture, rows),
      projected(arena.take(3, rows, rank)) {}

Qkv::Qkv(ParameterStore& store, const std::string& block, const Architecture& architecture)
    : norm_(store, block + ".attention_norm", architecture.width, architecture) {
  const auto linear = [&](const char* name, Index heads) {
    return Linear(store, block + ".attention." + name, heads * architecture.head_size,
                  architecture.width, architecture.qkv_bias, 1, architecture.qkv_parts);
  };
  if (architecture.fused_qkv) {
    fused_ = linear("qkv", architecture.heads + 2 * architecture.key_heads);
  } else {
    query_ = linear("query", architecture.heads);
    key_ = linear("key", architecture.key_heads);
    value_ = linear("value", architecture.key_heads);
  }
}

void Qkv::forward(const Pass& pass, const Saved& saved, const Residual& in) const {
  const Tensor x = pass.live(saved.normed);
  norm_.forward(pass, x, in, pass.live(saved.input));
  if (saved.out.fused) {
    fused_.forward(pass, pass.live(saved.out.fused), x, saved.projected.matrix(0));
  } else {
    query_.forward(pass, pass.live(saved.out.query), x, saved.projected.matrix(0));
    key_.forward(pass, pass.live(saved.out.key), x, saved.projected.matrix(1));
    value_.forward(pass, pass.live(saved.out.value), x, saved.projected.matrix(2));
  }
}

void Qkv::backward(const Pass& pass, const Saved& saved, const Tensor& d_input,
                   const Projections& d, float keep) const {
  const Tensor x = pass.live(saved.normed);
  const Tensor d_x = d_input ? pass.live(pass.scratch.d_normed) : Tensor();
  if (d.fused) {
    fused_.backward(pass, d_x, d.fused, x, saved.projected.matrix(0));
  } else {
    query_.backward(pass, d_x, d.query, x, saved.projected.matrix(0));
    key_.backward(pass, d_x, d.key, x, saved.projected.matrix(1), 1);
    value_.backward(pass, d_x, d.value, x, saved.projected.matrix(2), 1);
  }
  if (d_input) norm_.backward(pass, d_input, d_x, pass.live(saved.input), keep);
}

}  // namespace loramuon
