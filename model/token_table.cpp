#include "model/token_table.h"

#include <array>

namespace loramuon {
namespace {

constexpr std::array kProjections = {&Projections::query, &Projections::key, &Projections::value};

}  // namespace

void TokenTable::plan_lane(Arena& arena, const Architecture& architecture, Index rank,
                           const Parameter& embedding) {
  embedding_ = &embedding;
  Table& table = tables_.emplace_back(Table{{arena, architecture, rank, embedding.rows}});
  table.saved.input = embedding.value;
  if (embedding.gradient) table.gradients = {arena, architecture, embedding.rows};
}

Pass TokenTable::over_vocabulary(Pass pass) const {
  pass.sequences = embedding_->rows;
  pass.length = 1;
  return pass;
}

void TokenTable::forward(const Pass& pass, const Saved& saved, const Residual& /*in*/) const {
  const Saved& table = tables_[pass.lane].saved;
  if (pass.batch.first) Qkv::forward(over_vocabulary(pass), table, {table.input});
  for (const auto part : kProjections) {
    pass.device.run(GatherRows{pass.live(saved.out.*part), table.out.*part, pass.batch.tokens});
  }
}

void TokenTable::backward(const Pass& pass, const Saved& /*saved*/, const Tensor& d_input,
                          const Projections& d, float keep) const {
  const Table& table = tables_[pass.lane];
  for (const auto part : kProjections) {
    if (pass.batch.first) pass.device.zero(table.gradients.*part);
    pass.device.run(ScatterAddRows{table.gradients.*part, pass.batch.tokens, d.*part});
  }
  if (pass.batch.last) {
    Qkv::backward(over_vocabulary(pass), table.saved, pass.gradient(embedding_), table.gradients,
                  1);
  }
  pass.device.combine(d_input, keep, d_input);
}

}  // namespace loramuon
