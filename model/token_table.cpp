#include "model/token_table.h"

#include <array>

namespace loramuon {
namespace {

constexpr std::array kProjections = {&Attention::Projections::query, &Attention::Projections::key,
                                     &Attention::Projections::value};

}  // namespace

TokenTable::TokenTable(Arena& arena, const Architecture& architecture, Index rank,
                       const Block& block, const Parameter& embedding)
    : block_(&block),
      embedding_(&embedding),
      saved_(arena, architecture, rank, architecture.vocabulary),
      gradients_(arena, architecture, architecture.vocabulary) {
  saved_.input = embedding.value;
}

Pass TokenTable::over_vocabulary(Pass pass) const {
  pass.sequences = saved_.input.rows;
  pass.length = 1;
  return pass;
}

void TokenTable::fill(const Pass& pass) const {
  block_->project(over_vocabulary(pass), saved_, {saved_.input});
  for (const auto part : kProjections) pass.device.zero(gradients_.*part);
}

void TokenTable::look_up(const Pass& pass, const Attention::Projections& out,
                         const Tensor& tokens) const {
  for (const auto part : kProjections) {
    pass.device.run(GatherRows{pass.live(out.*part), saved_.attention.raw.*part, tokens});
  }
}

void TokenTable::add_gradients(const Pass& pass, const Attention::Projections& d,
                               const Tensor& tokens) const {
  for (const auto part : kProjections) {
    pass.device.run(ScatterAddRows{gradients_.*part, tokens, d.*part});
  }
}

void TokenTable::backward(const Pass& pass) const {
  block_->project_backward(over_vocabulary(pass), saved_, pass.gradient(embedding_), gradients_, 1);
}

}  // namespace loramuon
