// Causal attention as batched products on tiles of queries. A tile's scores end at its last key,
// which skips the masked half, and only as many tiles as fit the workspace exist at a time.
#include "kernels/cuda/launch.cuh"

namespace loramuon::cuda {
namespace {

// scores [stack, queries, keys]; the last query sees every key. A warp takes a query.
__global__ void causal_softmax_kernel(Tensor scores) {
  for_each_item<kWarp>(scores.batch * scores.rows, [&](Index line) {
    float* x = scores.row(line);
    const Index seen = scores.cols - scores.rows + line % scores.rows + 1;
    float largest = -INFINITY;
    for (Index k = lane_in_warp(); k < seen; k += kWarp) largest = fmaxf(largest, x[k]);
    largest = warp_reduce(largest, Maximum());
    float total = 0;
    for (Index k = lane_in_warp(); k < seen; k += kWarp) total += expf(x[k] - largest);
    total = warp_reduce(total);
    for (Index k = lane_in_warp(); k < scores.cols; k += kWarp) {
      x[k] = k < seen ? expf(x[k] - largest) / total : 0;
    }
  });
}

__global__ void softmax_backward_kernel(Tensor gradient, Tensor weights) {
  for_each_item<kWarp>(weights.batch * weights.rows, [&](Index line) {
    const float* weight = weights.row(line);
    float* slope = gradient.row(line);
    float mean = 0;
    for (Index k = lane_in_warp(); k < weights.cols; k += kWarp) mean += weight[k] * slope[k];
    mean = warp_reduce(mean);
    for (Index k = lane_in_warp(); k < weights.cols; k += kWarp) {
      slope[k] = weight[k] * (slope[k] - mean);
    }
  });
}

// The same queries of several heads that lie at even strides: one head of several sequences, or
// several heads of one sequence.
struct Tile {
  Index head_size, group;  // query heads to a key head
  bool across_sequences;
  Index fixed, begin, count;  // the key head and the sequences, or the other way round
  Index member;               // of the group
  Index first, queries, keys;

  Tensor heads(const Tensor& x, Index heads_per_key, Index offset) const {
    const Index step = heads_per_key * head_size;
    if (across_sequences) {
      return x.slice_batch(begin, count).slice_cols(fixed * step + offset * head_size, head_size);
    }
    Tensor stack = x.matrix(fixed).slice_cols(begin * step + offset * head_size, head_size);
    stack.batch = count;
    stack.batch_stride = step;
    return stack;
  }
  Tensor of_queries(const Tensor& x) const {
    return heads(x, group, member).slice_rows(first, queries);
  }
  Tensor of_keys(const Tensor& x) const { return heads(x, 1, 0).first_rows(keys); }
  Tensor scores(const Context& context, Index which) const {
    return Tensor::dense(context.workspace + which * (context.workspace_bytes / 2), count, queries,
                         keys);
  }
  float scale() const { return 1 / std::sqrt(static_cast<float>(head_size)); }
};

// Calls take(tile, fresh). A fresh tile is the first to touch its keys, and sees them all.
template <class Take>
void for_each_tile(const Tensor& query, const Tensor& key, Index head_size, const Context& context,
                   const Take& take) {
  constexpr Index kSmallestTile = 64;
  constexpr Index kTilesPerSequence = 8;
  const Index key_heads = key.cols / head_size;
  const Index rows_that_fit = context.workspace_bytes / 2 / size_of(DType::f32) / key.rows;
  if (rows_that_fit == 0) fail_workspace("attention");
  const Index height =
      std::min({query.rows, round_up(ceil_div(query.rows, kTilesPerSequence), kSmallestTile),
                rows_that_fit});
  const Index stacked = std::max(query.batch, key_heads);
  Tile tile{head_size, query.cols / key.cols, query.batch >= key_heads};
  for (tile.fixed = 0; tile.fixed < std::min(query.batch, key_heads); ++tile.fixed) {
    for (tile.begin = 0; tile.begin < stacked; tile.begin += tile.count) {
      tile.count = std::min(stacked - tile.begin, rows_that_fit / height);
      for (tile.member = 0; tile.member < tile.group; ++tile.member) {
        for (tile.first = (query.rows - 1) / height * height; tile.first >= 0;
             tile.first -= height) {
          tile.queries = std::min(height, query.rows - tile.first);
          tile.keys = key.rows - query.rows + tile.first + tile.queries;
          take(tile, tile.member == 0 && tile.keys == key.rows);
        }
      }
    }
  }
}

// Under bf16 these products use TF32: tensor cores too, with no copies in the workspace.
struct TileProducts {
  Context& context;
  Precision precision;

  void operator()(const Tensor& out, const Tensor& a, const Tensor& b, float alpha = 1,
                  float beta = 0) const {
    run(Matmul{out, a, b, alpha, beta, precision == Precision::fp32 ? precision : Precision::tf32},
        context);
  }
  Tensor weights(const Tile& tile, const Tensor& query, const Tensor& key) const {
    const Tensor scores = tile.scores(context, 0);
    (*this)(scores, tile.of_queries(query), tile.of_keys(key).t(), tile.scale());
    launch(context, causal_softmax_kernel, blocks_for_warps(tile.count * tile.queries), scores);
    return scores;
  }
};

}  // namespace

void run(const Attend& op, Context& context) {
  const TileProducts multiply{context, op.precision};
  for_each_tile(op.query, op.key, op.head_size, context, [&](const Tile& tile, bool /*fresh*/) {
    multiply(tile.of_queries(op.out), multiply.weights(tile, op.query, op.key),
             tile.of_keys(op.value));
  });
}

void run(const AttendBackward& op, Context& context) {
  const TileProducts multiply{context, op.precision};
  for_each_tile(op.query, op.key, op.head_size, context, [&](const Tile& tile, bool fresh) {
    const float beta = fresh ? 0 : 1;
    const Tensor weights = multiply.weights(tile, op.query, op.key);
    const Tensor d_scores = tile.scores(context, 1);
    multiply(tile.of_keys(op.d_value), weights.t(), tile.of_queries(op.d_out), 1, beta);
    multiply(d_scores, tile.of_queries(op.d_out), tile.of_keys(op.value).t());
    launch(context, softmax_backward_kernel, blocks_for_warps(tile.count * tile.queries), d_scores,
           weights);
    multiply(tile.of_queries(op.d_query), d_scores, tile.of_keys(op.key), tile.scale());
    multiply(tile.of_keys(op.d_key), d_scores.t(), tile.of_queries(op.query), tile.scale(), beta);
  });
}

}  // namespace loramuon::cuda
