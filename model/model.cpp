#include "model/model.h"

#include "model/adversarial.h"

namespace loramuon {

Tensor Model::forward(const Context& ctx, const Saved& saved) const {
  // x = embedding_scale embedding[token] + positions[position]: [rows, d_model]
  Residual x{ctx.rows(saved.blocks.front().mixer.input())};
  ctx.device.run(GatherRows{x.stream, embedding_->value, ctx.rows(ctx.batch.tokens)});
  if (shape_.embedding_scale != 1) ctx.device.scale(x.stream, shape_.embedding_scale);
  if (ctx.perturbation.epsilon > 0) perturb_embeddings(ctx, saved.blocks.front().mixer.input());
  if (positions_ != nullptr)
    ctx.device.run(GatherRows{x.stream, positions_->value, ctx.rows(ctx.batch.positions), true});
  if (per_layer_) per_layer_->forward(ctx, saved.per_layer, x.stream);

  for (Index layer = 0; layer < shape_.layers; ++layer)
    x = blocks_[layer].forward(ctx, saved.blocks[layer], x);

  const Context targets = ctx.at_targets();
  return final_norm_.forward(ctx, targets.rows(saved.hidden), x, targets.rows(saved.residual));
}

void Model::backward(const Context& ctx, const Saved& saved, const Tensor& d_hidden,
                     Callback<Index> block_done) const {
  Tensor d_x = final_norm_.backward(ctx, d_hidden, d_hidden, ctx.at_targets().rows(saved.residual));

  for (Index layer = shape_.layers - 1; layer >= 0; --layer) {
    const Block::Saved& block = saved.blocks[layer];
    // Under full checkpointing, only the last block's activations are still there.
    if (ctx.checkpointing == Checkpointing::full && layer < shape_.layers - 1)
      blocks_[layer].forward(ctx, block, {ctx.rows(block.mixer.input())});
    Context here = ctx;
    here.needs_input_gradient = layer > 0 || !embedding_->frozen || ctx.needs_input_gradient;
    d_x = blocks_[layer].backward(here, block, d_x);
    block_done(layer);
  }

  if (per_layer_) {
    per_layer_->backward(ctx, saved.per_layer, ctx.rows(saved.blocks.front().mixer.input()),
                         embedding_->frozen ? Tensor() : d_x);
  }
  // d_positions[position] += d_x
  if (const Tensor d_positions = ctx.gradient(positions_))
    ctx.device.run(ScatterAddRows{d_positions, ctx.rows(ctx.batch.positions), d_x});
  // d_embedding[token] += embedding_scale d_x
  if (const Tensor d_embedding = ctx.gradient(embedding_)) {
    if (shape_.embedding_scale != 1) ctx.device.scale(d_x, shape_.embedding_scale);
    ctx.device.run(ScatterAddRows{d_embedding, ctx.rows(ctx.batch.tokens), d_x});
  }
}

Model::Model(Architecture architecture, const Adapters& adapters)
    : shape_(std::move(architecture)),
      store_(adapters, shape_.pretrained() || adapters.over_run),
      embedding_(store_.add("embedding.weight", Role::table, shape_.vocabulary, shape_.d_model)) {
  if (shape_.learned_positions > 0)
    positions_ =
        store_.add("positions.weight", Role::table, shape_.learned_positions, shape_.d_model);
  if (shape_.per_layer_dim > 0) per_layer_.emplace(store_, shape_);
  blocks_.reserve(shape_.layers);
  for (Index layer = 0; layer < shape_.layers; ++layer)
    blocks_.emplace_back(LayerPlace{store_, shape_, layer});
  final_norm_ = shape_.final_norm ? Norm(store_, "final_norm", shape_.d_model, shape_)
                                  : Norm::identity(shape_);
  const Role head_role = shape_.pretrained() ? Role::table : Role::head;
  head_ = Head(store_,
               shape_.tied_head
                   ? *embedding_
                   : *store_.add("head.weight", head_role, shape_.vocabulary, shape_.d_model),
               shape_);
}

Model::Model(Arenas& arenas, const Architecture& architecture, const Adapters& adapters,
             Index shards, const Holder& holder)
    : Model(architecture, adapters) {
  store_.place(arenas.lasting, shards, holder);
  const auto fuse = [&](Linear& linear) {
    linear.fuse(adapters.dropout > 0);
    linears_.push_back(&linear);
  };
  if (per_layer_) fuse(per_layer_->projection);
  for (auto& [mixer, ffn, extra] : blocks_) {
    for (const auto& of_sublayer : {mixer.linears(), ffn.linears(), extra.linears()}) {
      for (Linear* linear : of_sublayer) fuse(*linear);
    }
  }
  fuse(head_.linear);
}

KvCache Model::allocate_cache(Arena& arena, const CacheSize& size) const {
  std::vector<LayerCache> layers;
  layers.reserve(blocks_.size());
  for (const Block& block : blocks_) layers.push_back(block.mixer.allocate_cache(arena, size));
  return {std::move(layers), size.rows};
}

Flops Model::flops() const {
  Flops total{.row = per_layer_ ? per_layer_->projection.flops_per_row() : 0,
              .target = head_.linear.flops_per_row()};
  for (const Block& block : blocks_) {
    total.row += block.mixer.flops().row;
    total.score += block.mixer.flops().score;
    (&block == &blocks_.back() ? total.target : total.row) +=
        block.ffn.flops().row + block.extra.flops().row;
  }
  return total;
}

}  // namespace loramuon
