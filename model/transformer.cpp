#include "model/transformer.h"

#include <algorithm>

#include "model/token_table.h"

namespace loramuon {
namespace {

// The loss holds about this many logits at a time. Each chunk reads the whole head again.
constexpr Index kLogitsPerChunk = Index{1} << 25;
constexpr Index kRowsPerChunkUnit = 128;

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
    positions_ = arenas.lasting.take(
        std::max(workload.sequences * workload.length, workload.context), 1, DType::i32);
  } else {
    angles_ =
        arenas.lasting.take(std::max(workload.length, workload.context), architecture.head_size);
  }
  TokenTable* table = nullptr;
  for (Index layer = 0; layer < architecture.layers; ++layer) {
    const std::string name = fmt::format("blocks.{}", layer);
    const bool tabled = layer == 0 && workload.token_table;
    auto qkv = tabled ? std::make_unique<TokenTable>(store_, name, architecture)
                      : std::make_unique<Qkv>(store_, name, architecture);
    if (tabled) table = static_cast<TokenTable*>(qkv.get());
    blocks_.emplace_back(store_, name, architecture, std::move(qkv));
  }
  if (architecture.final_norm) {
    final_norm_ = Norm(store_, "final_norm", architecture.width, architecture);
  }
  const Role head_role = architecture.pretrained() ? Role::table : Role::head;
  head_ = architecture.tied_head
              ? embedding_
              : store_.add("head.weight", head_role, architecture.vocabulary, architecture.width);
  store_.place(arenas.lasting, workload.purpose == Purpose::train ? workload.portions : 0);
  for (Index lane = 0; lane < workload.lanes; ++lane) {
    lanes_.push_back(plan_lane(arenas.scratch));
    if (table != nullptr)
      table->plan_lane(arenas.scratch, architecture, adapters.rank, *embedding_);
  }
}

Transformer::Lane Transformer::plan_lane(Arena& arena) const {
  const Architecture& shape = architecture_;
  const Index rows = workload_.sequences * workload_.length;
  const Index rank = store_.adapters().rank;
  const bool trains = workload_.purpose == Purpose::train;
  Lane lane;
  for (Index layer = 0; layer < shape.layers; ++layer) {
    if (layer == 0 || (trains && !workload_.recompute)) {
      Attention::Saved& attention = lane.blocks.emplace_back(arena, shape, rank, rows).attention;
      if (trains && workload_.attention_memo) {
        attention.memo =
            arena.take(workload_.sequences * shape.heads,
                       round_up(workload_.length, Attend::kMemoUnit), workload_.length);
      }
    } else {
      lane.blocks.push_back(lane.blocks.front());
      if (trains) lane.blocks.back().qkv.input = arena.take(rows, shape.width);
    }
    if (workload_.purpose == Purpose::sample) {
      lane.blocks.back().attention.cache =
          arena.take(2, workload_.context, shape.key_heads * shape.head_size);
    }
  }
  lane.branch = arena.take(rows, shape.width);
  lane.last_stream = arena.take(rows, shape.width);
  lane.features = shape.final_norm ? arena.take(rows, shape.width) : lane.last_stream;
  const Index chunks = ceil_div(rows * shape.vocabulary, kLogitsPerChunk);
  const Index chunk = round_up(ceil_div(rows, chunks), kRowsPerChunkUnit);
  const Index logit_rows = workload_.purpose == Purpose::sample ? 1 : std::min(rows, chunk);
  // Padded, so that rows of any vocabulary stay aligned for vector loads.
  lane.logits =
      arena.take(logit_rows, round_up(shape.vocabulary, 16)).slice_cols(0, shape.vocabulary);
  if (!trains) return lane;

  const Index queries = shape.heads * shape.head_size;
  const Index in_attention = 2 * (queries + shape.key_heads * shape.head_size);
  const Index projected_rows = workload_.token_table ? std::max(rows, shape.vocabulary) : rows;
  lane.scratch.d_stream = arena.take(rows, shape.width);
  lane.scratch.d_normed = arena.take(projected_rows, shape.width);
  lane.scratch.wide =
      arena.take(1, rows * std::max(shape.hidden, in_attention) + Arena::kAlignment);
  lane.scratch.d_projected = arena.take(projected_rows, rank);
  if (shape.norm_gain && rank == 0) {
    lane.scratch.normalized = arena.take(rows, std::max(shape.width, queries));
  }
  return lane;
}

void Transformer::start(Device& device) const {
  if (angles_) device.write(angles_, rope_angles(architecture_, angles_.rows));
  if (positions_) {
    std::vector<std::int32_t> positions(positions_.rows);
    for (Index row = 0; row < positions_.rows; ++row) {
      positions[row] =
          static_cast<std::int32_t>(row % std::max(workload_.length, workload_.context));
    }
    device.write(positions_, positions);
  }
}

Pass Transformer::begin_pass(Device& device, Index lane, const Batch& batch,
                             Index first_position) const {
  return {.device = device,
          .parameters = store_,
          .scratch = lanes_[lane].scratch,
          .batch = batch,
          .lane = lane,
          .sequences = batch.tokens.rows / batch.length,
          .length = batch.length,
          .first_position = first_position,
          .precision = workload_.precision};
}

Residual Transformer::block_forward(const Pass& pass, Index layer, const Residual& in) const {
  const Lane& lane = lanes_[pass.lane];
  return blocks_[layer].forward(pass, lane.blocks[layer], in, pass.live(lane.branch), angles(pass));
}

// tokens [rows] -> what the head sees [rows, width]
Tensor Transformer::forward(const Pass& pass, const Batch& batch) const {
  const Lane& lane = lanes_[pass.lane];
  Residual x{pass.live(lane.blocks.front().qkv.input)};
  pass.device.run(GatherRows{x.stream, embedding_->value, batch.tokens});
  if (position_table_ != nullptr) {
    pass.device.run(GatherRows{x.stream, position_table_->value, positions(pass), true});
  }
  for (Index layer = 0; layer < architecture_.layers; ++layer) {
    x = block_forward(pass, layer, x);
  }
  const Tensor features = pass.live(lane.features);
  if (architecture_.final_norm) {
    final_norm_.forward(pass, features, x, pass.live(lane.last_stream));
  } else {
    pass.device.combine(features, architecture_.residual_keep, x.stream, 1, x.branch);
  }
  return features;
}

// The head and the loss, forward and (given `d_features`) backward, a chunk of rows at a time.
void Transformer::score(const Pass& pass, const Tensor& features, const Batch& batch,
                        Scalar loss_scale, const Tensor& d_features) const {
  const Tensor& chunk = lanes_[pass.lane].logits;
  for (Index first = 0; first < pass.rows(); first += chunk.rows) {
    const Index rows = std::min(chunk.rows, pass.rows() - first);
    const Tensor x = features.slice_rows(first, rows);
    const Tensor logits = chunk.first_rows(rows);
    pass.matmul(logits, x, head_->value.t());
    pass.device.run(CrossEntropy{batch.losses.slice_rows(first, rows), logits,
                                 batch.targets.slice_rows(first, rows), loss_scale});
    if (!d_features) continue;
    pass.matmul(d_features.slice_rows(first, rows), logits, head_->value);
    if (const Tensor d_head = pass.gradient(head_)) pass.matmul(d_head, logits.t(), x, 1, 1);
  }
}

void Transformer::evaluate(Device& device, Index lane, const Batch& batch) const {
  const Pass pass = begin_pass(device, lane, batch);
  score(pass, forward(pass, batch), batch, 1, {});
}

void Transformer::accumulate_gradients(Device& device, Index lane, const Batch& batch,
                                       Scalar loss_scale, Callback<Index> block_done) const {
  const Pass pass = begin_pass(device, lane, batch);
  const Lane& buffers = lanes_[lane];
  const Tensor d_stream = pass.live(pass.scratch.d_stream);
  score(pass, forward(pass, batch), batch, loss_scale, d_stream);
  if (architecture_.final_norm) {
    final_norm_.backward(pass, d_stream, d_stream, pass.live(buffers.last_stream), 0);
  }
  for (Index layer = architecture_.layers - 1; layer >= 0; --layer) {
    if (workload_.recompute && layer < architecture_.layers - 1) {
      block_forward(pass, layer, {pass.live(buffers.blocks[layer].qkv.input)});
    }
    blocks_[layer].backward(pass, buffers.blocks[layer], angles(pass),
                            layer > 0 || !embedding_->frozen);
    block_done(layer);
  }
  if (const Tensor d_table = pass.gradient(embedding_)) {
    device.run(ScatterAddRows{d_table, batch.tokens, d_stream});
  }
  if (const Tensor d_table = pass.gradient(position_table_)) {
    device.run(ScatterAddRows{d_table, positions(pass), d_stream});
  }
}

Tensor Transformer::next_logits(Device& device, const Tensor& tokens, Index first_position) const {
  const Batch batch{.tokens = tokens, .length = tokens.rows};
  const Pass pass = begin_pass(device, 0, batch, first_position);
  pass.matmul(lanes_.front().logits, forward(pass, batch).slice_rows(tokens.rows - 1, 1),
              head_->value.t());
  return lanes_.front().logits;
}

}  // namespace loramuon
