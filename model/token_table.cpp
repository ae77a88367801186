#include "model/token_table.h"

#include <array>

namespace loramuon {

void TokenTable::plan_lane(Arena& arena, const Architecture& architecture, Index rank,
                           const Parameter& embedding) {
  embedding_ = &embedding;
  Table& table = tables_.emplace_back(
      Table{{{{arena}, {arena}, {arena}}, architecture, rank, embedding.rows}});
  table.saved.input = embedding.value;
  if (embedding.gradient) table.gradients = arena.take_like(table.saved.out);
}

void TokenTable::forward(const Pass& pass, const Saved& saved, const Residual& /*in*/) const {
  const Saved& table = tables_[pass.lane].saved;
  if (pass.batch.first) Qkv::forward(pass, table, {table.input});
  pass.device.run(GatherRows{saved.out, table.out, pass.batch.tokens});
}

void TokenTable::backward(const Pass& pass, const Saved& /*saved*/, const Tensor& d_input,
                          const Tensor& d_out, float keep) const {
  const Table& table = tables_[pass.lane];
  if (pass.batch.first) pass.device.zero(table.gradients);
  pass.device.run(ScatterAddRows{table.gradients, pass.batch.tokens, d_out});
  if (pass.batch.last)
    Qkv::backward(pass, table.saved, pass.gradient(embedding_), table.gradients, 1);
  pass.device.combine(d_input, keep, d_input);
}

}  // namespace loramuon
