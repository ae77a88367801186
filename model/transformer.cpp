#include "model/transformer.h"

#include <algorithm>
#include "model/rope.h"

namespace loramuon {
namespace {

// The loss holds the logits of a few targets at a time, and each chunk reads the whole head again.
// So a chunk grows with the pass, up to a limit.
constexpr Index kFewestRowsInAChunk = 320, kChunksInAPass = 4, kMostLogitsInAChunk = Index{1} << 26;

}  // namespace

Transformer::Transformer(Arenas& arenas, const Architecture& architecture, const Adapters& adapters,
                         const Workload& workload)
    : architecture_(architecture),
      workload_(workload),
      store_(adapters, architecture.pretrained() || adapters.over_run),
      embedding_(store_.add("embedding.weight", Role::table, architecture.vocabulary,
                            architecture.width)) {
  if (architecture.learned_positions > 0) {
    position_table_ = store_.add("positions.weight", Role::table, architecture.learned_positions,
                                 architecture.width);
  }
  add_blocks(arenas);
  if (architecture.final_norm)
    final_norm_ = Norm(store_, "final_norm", architecture.width, architecture);
  const Role head_role = architecture.pretrained() ? Role::table : Role::head;
  head_ = Linear(store_, "head",
                 architecture.tied_head ? *embedding_
                                        : *store_.add("head.weight", head_role,
                                                      architecture.vocabulary, architecture.width));
  store_.place(arenas.lasting, workload.purpose == Purpose::train ? workload.portions : 0,
               workload.holder);

  if (workload.activations != DType::f32)
    store_.add_rounded_copy(arenas.scratch, workload.activations);
  Lane largest;
  lay_out(largest,
          {workload.pass.rows, workload.purpose == Purpose::sample ? 1 : workload.pass.rows,
           workload.pass.has_examples},
          0);
  for (Index lane = 0; lane < workload.lanes; ++lane) {
    lanes_.push_back({arenas.scratch.carve(largest.own.bytes()),
                      arenas.scratch.carve(largest.reused.bytes()), largest.blocks});
    if (token_table_ != nullptr)
      token_table_->plan_lane(arenas.scratch, architecture, adapters.rank, *embedding_);
  }
}

void Transformer::add_blocks(Arenas& arenas) {
  const Architecture& shape = architecture_;
  if (shape.learned_positions == 0)
    angles_ = arenas.lasting.take(workload_.positions, shape.turned_size());
  if (shape.local_rope_base > 0) local_angles_ = arenas.lasting.take_like(angles_);
  for (Index layer = 0; layer < shape.layers; ++layer) {
    const std::string name = fmt::format("blocks.{}", layer);
    const bool tabled = layer == 0 && workload_.token_table;
    auto qkv = tabled ? std::make_unique<TokenTable>(store_, name, shape)
                      : std::make_unique<Qkv>(store_, name, shape);
    if (tabled) token_table_ = static_cast<TokenTable*>(qkv.get());
    const auto [window, rotates] = shape.kind_of(layer);
    const Tensor angles = window > 0 && local_angles_ ? local_angles_ : angles_;
    blocks_.emplace_back(store_, name, shape, std::move(qkv), window, rotates ? angles : Tensor());
    if (workload_.purpose == Purpose::sample)
      caches_.push_back(
          arenas.scratch.take(2, workload_.positions, shape.key_width(), workload_.activations));
  }
}

Scratch Transformer::lay_out_scratch(Arena& arena, Index rows, Index skipped) const {
  const Architecture& shape = architecture_;
  const Adapters& adapters = store_.adapters();
  const auto take = [&](Index height, Index cols) {
    return arena.take(height, cols, workload_.activations);
  };
  Scratch scratch{.branch = take(rows, shape.width)};
  if (workload_.purpose != Purpose::train) return scratch;
  const Index projected_rows = workload_.token_table ? std::max(rows, shape.vocabulary) : rows;
  const Index in_attention = 3 * shape.query_width() + 2 * shape.key_width();
  scratch.d_stream = Shelf{arena, skipped}.take(rows - skipped, shape.width);
  scratch.d_picked = workload_.pass.has_examples ? arena.take(rows, shape.width) : scratch.d_stream;
  scratch.d_normed = take(projected_rows, shape.width);
  scratch.wide = take(
      1, rows * (std::max(shape.hidden, in_attention) + 2 * Shelf::kPadding) + Arena::kAlignment);
  scratch.d_projected = take(projected_rows, 3 * adapters.rank);
  const Index widest_input = std::max(shape.width, shape.query_width());
  if (shape.norm_gain && adapters.rank == 0) scratch.normalized = take(rows, widest_input);
  if (adapters.dropout > 0) scratch.dropped = take(rows, std::max(widest_input, shape.hidden));
  return scratch;
}

void Transformer::lay_out(Lane& lane, const PassShape& pass, Index skipped) const {
  const Architecture& shape = architecture_;
  const Index rank = store_.adapters().rank;
  lane.own.rewind();
  lane.scratch =
      lay_out_scratch(lane.own, std::max({pass.rows, pass.targets, pass.stem.height}), skipped);
  lay_out_blocks(lane, pass, skipped);
  lane.last_stream = lane.own.take(pass.targets, shape.width);
  lane.features = shape.final_norm ? lane.own.take(pass.targets, shape.width, workload_.activations)
                                   : lane.last_stream;
  const Index chunk =
      std::min(pass.targets,
               std::max(kFewestRowsInAChunk, std::min(ceil_div(pass.targets, kChunksInAPass),
                                                      kMostLogitsInAChunk / shape.vocabulary)));
  // Padded, so that rows of any vocabulary stay aligned for vector loads. Logits stay in fp32,
  // since some models have them near -100.
  lane.logits =
      Shelf{lane.own}.take(chunk, round_up(shape.vocabulary, 16)).slice_cols(0, shape.vocabulary);
  lane.projected = lane.own.take(chunk, rank, workload_.activations);
  lane.losses = lane.own.take(pass.targets, 1);
}

void Transformer::lay_out_blocks(Lane& lane, const PassShape& pass, Index skipped) const {
  const Architecture& shape = architecture_;
  const bool trains = workload_.purpose == Purpose::train;
  const auto room_with = [&](Index before, Index height) {
    const auto shelf = [&](Keeping least) {
      return Shelf{trains && workload_.keeping <= least ? lane.own : lane.reused, before, height};
    };
    return Room{shelf(Keeping::block_inputs), shelf(Keeping::what_is_dear),
                shelf(Keeping::everything), workload_.activations};
  };
  const Room room = room_with(skipped, pass.stem.height);
  const Tensor d_stems = lane.own.take(shape.layers, workload_.pass.stem, 2 * shape.key_width());
  lane.blocks.clear();
  for (Index layer = 0; layer < shape.layers; ++layer) {
    lane.reused.rewind();
    const Index picked = pass.picks && layer == shape.layers - 1 ? pass.targets : 0;
    Block::Saved& saved =
        lane.blocks.emplace_back(room, picked > 0 ? room_with(0, 0) : room, shape,
                                 store_.adapters().rank, pass.rows - skipped, picked);
    if (pass.stem.rows > 0)
      saved.attention.d_stem = d_stems.matrix(layer).first_rows(pass.stem.rows);
    if (!trains || !workload_.attention_memo) continue;
    const Index tiles =
        ceil_div(pass.rows, workload_.positions) * ceil_div(workload_.positions, Attend::kMemoUnit);
    saved.attention.memo =
        room.dear.arena.take(tiles * shape.heads, Attend::kMemoUnit * workload_.positions);
  }
}

void Transformer::start(Device& device) const {
  if (angles_) device.write(angles_, rope_angles(architecture_, angles_.rows, false));
  if (local_angles_) device.write(local_angles_, rope_angles(architecture_, angles_.rows, true));
}

Pass Transformer::begin_pass(Device& device, Index lane, const Batch& batch, bool trains) const {
  lay_out(lanes_[lane], batch.shape, batch.skipped);
  // Integers serve the frozen products of training, and all else stays in floats.
  const bool in_integers = workload_.precision == Precision::int8;
  const Precision usual = in_integers ? Precision::fp32 : workload_.precision;
  return {.device = device,
          .parameters = store_,
          .scratch = lanes_[lane].scratch,
          .batch = batch,
          .lane = lane,
          .precision = usual,
          .weight_precision = trains ? workload_.precision : usual,
          .redoes_cheap = !trains || workload_.keeping == Keeping::what_is_dear,
          .noise = trains && store_.adapters().dropout > 0 ? batch.noise : Tensor()};
}

// tokens [rows] -> what the head sees [targets, width]
Tensor Transformer::forward(const Pass& pass) const {
  const Lane& lane = lanes_[pass.lane];
  if (store_.rounded()) pass.device.copy(store_.rounded(), store_.values());
  Residual x{lane.blocks.front().qkv.input};
  pass.device.run(GatherRows{x.stream, embedding_->value, pass.batch.tokens});
  if (architecture_.embedding_scale != 1)
    pass.device.scale(x.stream, architecture_.embedding_scale);
  if (position_table_ != nullptr)
    pass.device.run(GatherRows{x.stream, position_table_->value, pass.batch.positions, true});
  for (Index layer = 0; layer < architecture_.layers; ++layer)
    x = blocks_[layer].forward(pass, lane.blocks[layer], x);
  if (architecture_.final_norm) {
    final_norm_.forward(pass, lane.features, x, lane.last_stream);
  } else {
    pass.device.combine(lane.features, architecture_.residual_keep, x.stream, 1, x.branch);
  }
  return lane.features;
}

// The head and the loss, forward and (given `d_features`) backward, a chunk of targets at a time.
void Transformer::score(Pass pass, const Tensor& features, Scalar loss_scale,
                        const Tensor& d_features) const {
  const Lane& lane = lanes_[pass.lane];
  const Index chunks = ceil_div(features.rows, lane.logits.rows);
  for (Index chunk = 0; chunk < chunks; ++chunk) {
    const auto [first, rows] = share_of(features.rows, chunk, chunks);
    const Tensor x = features.slice_rows(first, rows);
    const Tensor logits = lane.logits.first_rows(rows);
    if (pass.noise) pass.noise = pass.batch.target_noise.slice_rows(first, rows);
    head_.forward(pass, logits, x, lane.projected.first_rows(rows));
    pass.device.run(CrossEntropy{lane.losses.slice_rows(first, rows), logits,
                                 pass.batch.targets.slice_rows(first, rows), loss_scale});
    if (d_features)
      head_.backward(pass, d_features.slice_rows(first, rows), logits, x,
                     lane.projected.first_rows(rows));
  }
}

Tensor Transformer::evaluate(Device& device, Index lane, const Batch& batch) const {
  const Pass pass = begin_pass(device, lane, batch, false);
  score(pass, forward(pass), 1, {});
  return lanes_[lane].losses;
}

Tensor Transformer::accumulate_gradients(Device& device, Index lane, const Batch& batch,
                                         Scalar loss_scale, Callback<Index> block_done) const {
  const Batch onward = batch.without_stem(!batch.first);
  const Pass pass = begin_pass(device, lane, onward, true);
  const Tensor d_features = pass.scratch.d_picked.first_rows(batch.targets.rows);
  score(pass, forward(pass), loss_scale, d_features);
  const Batch back = batch.without_stem(!batch.last);
  backward(back.skipped == onward.skipped ? pass : begin_pass(device, lane, back, true), d_features,
           block_done);
  return lanes_[lane].losses;
}

void Transformer::backward(const Pass& pass, Tensor d_stream, Callback<Index> block_done) const {
  const Lane& lane = lanes_[pass.lane];
  if (architecture_.final_norm) final_norm_.backward(pass, d_stream, d_stream, lane.last_stream, 0);
  for (Index layer = architecture_.layers - 1; layer >= 0; --layer) {
    const Block::Saved& saved = lane.blocks[layer];
    if (workload_.keeping == Keeping::block_inputs && layer < architecture_.layers - 1)
      blocks_[layer].forward(pass, saved, {saved.qkv.input});
    blocks_[layer].backward(pass, saved, d_stream, layer > 0 || !embedding_->frozen);
    d_stream = pass.scratch.d_stream.first_rows(pass.batch.tokens.rows);
    block_done(layer);
  }
  if (const Tensor d_table = pass.gradient(position_table_))
    pass.device.run(ScatterAddRows{d_table, pass.batch.positions, d_stream});
  if (const Tensor d_table = pass.gradient(embedding_)) {
    if (architecture_.embedding_scale != 1)
      pass.device.scale(d_stream, architecture_.embedding_scale);
    pass.device.run(ScatterAddRows{d_table, pass.batch.tokens, d_stream});
  }
}

Tensor Transformer::next_logits(Device& device, const Batch& batch, Index cached) const {
  const Pass pass = begin_pass(device, 0, batch, false);
  Lane& lane = lanes_.front();
  for (Index layer = 0; layer < architecture_.layers; ++layer) {
    lane.blocks[layer].attention.cache = caches_[layer].first_rows(cached + batch.tokens.rows);
  }
  head_.forward(pass, lane.logits, forward(pass), lane.projected);
  return lane.logits;
}

}  // namespace loramuon
