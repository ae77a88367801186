#include "model/transformer.h"

#include <algorithm>

namespace loramuon {
namespace {

// The loss holds about this many logits at a time.
constexpr Index kLogitsPerChunk = Index{1} << 23;
constexpr Index kRowsPerChunkUnit = 128;

}  // namespace

Transformer::Transformer(Arenas& arenas, const Architecture& architecture, const Adapters& adapters,
                         const Workload& workload)
    : architecture_(architecture),
      workload_(workload),
      store_(adapters, architecture.pretrained()),
      embedding_(store_.add("embedding.weight", Role::table, architecture.vocabulary,
                            architecture.width)) {
  if (architecture.learned_positions > 0) {
    position_table_ = store_.add("positions.weight", Role::table, architecture.learned_positions,
                                 architecture.width);
    positions_ = arenas.lasting.take(workload.sequences * workload.length, 1, DType::i32);
  } else {
    angles_ = arenas.lasting.take(workload.length, architecture.head_size);
  }
  for (Index layer = 0; layer < architecture.layers; ++layer) {
    blocks_.emplace_back(store_, fmt::format("blocks.{}", layer), architecture);
  }
  if (architecture.final_norm) {
    final_norm_ = Norm(store_, "final_norm", architecture.width, architecture);
  }
  const Role head_role = architecture.pretrained() ? Role::table : Role::head;
  head_ = architecture.tied_head
              ? embedding_
              : store_.add("head.weight", head_role, architecture.vocabulary, architecture.width);
  store_.place(arenas.lasting, workload.purpose == Purpose::train ? workload.lanes : 0);
  for (Index lane = 0; lane < workload.lanes; ++lane) lanes_.push_back(plan_lane(arenas.scratch));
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
      if (trains) lane.blocks.back().input = arena.take(rows, shape.width);
    }
    if (workload_.purpose == Purpose::sample) {
      lane.blocks.back().attention.cache = arena.take(2, rows, shape.key_heads * shape.head_size);
    }
  }
  lane.branch = arena.take(rows, shape.width);
  lane.last_stream = arena.take(rows, shape.width);
  lane.features = shape.final_norm ? arena.take(rows, shape.width) : lane.last_stream;
  const Index chunk = std::max<Index>(kLogitsPerChunk / shape.vocabulary / kRowsPerChunkUnit, 1) *
                      kRowsPerChunkUnit;
  const Index logit_rows = workload_.purpose == Purpose::sample ? 1 : std::min(rows, chunk);
  // Padded, so that rows of any vocabulary stay aligned for vector loads.
  lane.logits =
      arena.take(logit_rows, round_up(shape.vocabulary, 16)).slice_cols(0, shape.vocabulary);
  if (!trains) return lane;

  const Index queries = shape.heads * shape.head_size;
  const Index in_attention = 2 * (queries + shape.key_heads * shape.head_size);
  lane.scratch.d_stream = arena.take(rows, shape.width);
  lane.scratch.d_normed = arena.take(rows, shape.width);
  lane.scratch.wide =
      arena.take(1, rows * std::max(shape.hidden, in_attention) + Arena::kAlignment);
  lane.scratch.d_projected = arena.take(rows, rank);
  if (shape.norm_gain && rank == 0) {
    lane.scratch.normalized = arena.take(rows, std::max(shape.width, queries));
  }
  return lane;
}

void Transformer::start(Device& device) const {
  if (angles_) device.write(angles_, rope_angles(architecture_, workload_.length));
  if (positions_) {
    std::vector<std::int32_t> positions(positions_.rows);
    for (Index row = 0; row < positions_.rows; ++row) {
      positions[row] = static_cast<std::int32_t>(row % workload_.length);
    }
    device.write(positions_, positions);
  }
}

Pass Transformer::begin_pass(Device& device, Index lane, Index rows, Index length,
                             Index first_position) const {
  return {device,        store_, lanes_[lane].scratch, lane,
          rows / length, length, first_position,       workload_.precision};
}

// tokens [rows] -> what the head sees [rows, width]
Tensor Transformer::forward(const Pass& pass, const Tensor& tokens) const {
  const Lane& lane = lanes_[pass.lane];
  Residual x{pass.live(lane.blocks.front().input)};
  pass.device.run(GatherRows{x.stream, embedding_->value, tokens});
  if (position_table_ != nullptr) {
    pass.device.run(GatherRows{x.stream, position_table_->value, positions(pass), true});
  }
  for (std::size_t layer = 0; layer < blocks_.size(); ++layer) {
    x = blocks_[layer].forward(pass, lane.blocks[layer], x, pass.live(lane.branch), angles(pass));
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
  const Pass pass = begin_pass(device, lane, batch.tokens.rows, batch.length);
  score(pass, forward(pass, batch.tokens), batch, 1, {});
}

void Transformer::accumulate_gradients(Device& device, Index lane, const Batch& batch,
                                       Scalar loss_scale, Callback<Index> block_done) const {
  const Pass pass = begin_pass(device, lane, batch.tokens.rows, batch.length);
  const Lane& buffers = lanes_[lane];
  const Tensor d_stream = pass.live(pass.scratch.d_stream);
  score(pass, forward(pass, batch.tokens), batch, loss_scale, d_stream);
  if (architecture_.final_norm) {
    final_norm_.backward(pass, d_stream, d_stream, pass.live(buffers.last_stream), 0);
  }
  for (Index layer = architecture_.layers - 1; layer >= 0; --layer) {
    const Block::Saved& saved = buffers.blocks[layer];
    if (workload_.recompute && layer < architecture_.layers - 1) {
      blocks_[layer].forward(pass, saved, {pass.live(saved.input)}, pass.live(buffers.branch),
                             angles(pass));
    }
    blocks_[layer].backward(pass, saved, angles(pass));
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
  const Pass pass = begin_pass(device, 0, tokens.rows, tokens.rows, first_position);
  pass.matmul(lanes_.front().logits, forward(pass, tokens).slice_rows(tokens.rows - 1, 1),
              head_->value.t());
  return lanes_.front().logits;
}

}  // namespace loramuon
