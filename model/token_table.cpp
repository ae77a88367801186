#include "model/token_table.h"

namespace loramuon {

TokenTable::TokenTable(const InputProjection& qkv, const Parameter& embedding,
                       const ActivationAllocator& allocator)
    : qkv_(qkv), embedding_(embedding), table_(qkv.allocate(allocator, allocator.saved)) {
  table_.input = embedding.value;
  d_table_ = allocator.saved.arena->take_like(table_.output);
}

void TokenTable::forward(const Context& ctx, const Tensor& out) const {
  if (ctx.batch.first) qkv_.forward(ctx.at_rows(0, embedding_.rows), table_, {table_.input});
  ctx.device.run(GatherRows{out, table_.output, ctx.rows(ctx.batch.tokens)});
}

void TokenTable::backward(const Context& ctx, const Tensor& d_x, const Tensor& d_out,
                          float keep) const {
  if (ctx.batch.first) ctx.device.zero(d_table_);
  ctx.device.run(ScatterAddRows{d_table_, ctx.rows(ctx.batch.tokens), d_out});
  if (ctx.batch.last)
    qkv_.backward(ctx.at_rows(0, embedding_.rows), table_, ctx.gradient(&embedding_), d_table_, 1);
  ctx.device.scale(d_x, keep);
}

}  // namespace loramuon
