// Attention in generation, where a sequence has few new queries, and often one. The heads that
// share a key head go through its keys together, and the softmax runs along the keys.
#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/cached_attention.cpp"
#include <hwy/foreach_target.h>

#include <cmath>

#include "kernels/cpu/attention_tiles.h"
#include "kernels/cpu/tiles-inl.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {
namespace {

// Turns base-2 scores into weights that are not yet divided by their sum, for a query that sees
// those in [begin, end). The row has room for whole vectors. Returns the sum.
float exponentiate(float* scores, Index begin, Index end, Index count, float& logsumexp) {
  std::fill(scores, scores + begin, -INFINITY);
  std::fill(scores + end, scores + round_up(count, kLanes), -INFINITY);
  const float largest = largest_of(scores, round_up(count, kLanes));
  const float total = sum_over(round_up(count, kLanes), [&](auto d, Index i) HWY_ATTR {
    const auto weight = exp2_nonpositive(d, hn::Sub(hn::LoadU(d, scores + i), hn::Set(d, largest)));
    hn::StoreU(weight, d, scores + i);
    return weight;
  });
  logsumexp = largest + std::log2(total);
  return total;
}

// A head's part of each row is too short for the hardware to see a stream in it.
void prefetch_rows(const Tensor& rows) {
  for (Index i = 0; i < rows.rows; ++i) {
    for (Index j = 0; j < rows.cols; j += kFloatsInALine) __builtin_prefetch(rows.row(i) + j, 0, 2);
  }
}

}  // namespace

// `tile.head` is the first of its group.
void attend_group(const Attend& op, const QueryTile& tile) {
  const AttentionInputs& in = op.in;
  const Index rows = tile.queries * tile.group;  // each query's heads follow each other
  const Index group_dim = tile.group * in.head_size;
  const Tensor heads =
      view(thread_scratch<struct GroupHeads>(rows * in.head_size), rows, in.head_size);
  const Index stride = round_up(tile.keys, kLanes);
  const Tensor scores = view(thread_scratch<struct GroupScores>(rows * stride), rows, stride);
  float* totals = thread_scratch<struct GroupTotals>(rows);

  tile.for_each_run(tile.keys, [&](const KeyRun& run) {
    if (run.count == tile.keys || run.offset > 0) {  // a shared prefix is in cache already
      prefetch_rows(run.of(tile.key_head(in.key)));
      prefetch_rows(run.of(tile.key_head(in.value)));
    }
  });
  // scores = scale q k^T
  for (Index q = 0; q < tile.queries; ++q)
    std::copy_n(tile.of(in.query).row(q), group_dim, heads.row(q * tile.group));
  tile.for_each_run(tile.keys, [&](const KeyRun& run) {
    tiled_matmul({scores.slice_cols(run.offset, run.count), heads,
                  run.of(tile.key_head(in.key)).t(), kLog2E * in.scale});
  });
  for (Index row = 0; row < rows; ++row) {
    const Index q = row / tile.group;
    const Index end = tile.keys - tile.queries + q + 1;
    const Index begin = in.window > 0 ? std::max<Index>(end - in.window, 0) : 0;
    totals[row] = exponentiate(scores.row(row), begin, end, tile.keys,
                               tile.logsumexp(op).row(q)[row % tile.group]);
  }
  // out = weights v / total
  tile.for_each_run(tile.keys, [&](const KeyRun& run) {
    tiled_matmul({heads, scores.slice_cols(run.offset, run.count), run.of(tile.key_head(in.value)),
                  1, run.offset > 0 ? 1.0F : 0.0F});
  });
  for (Index row = 0; row < rows; ++row) {
    float* out = tile.of(op.out).row(row / tile.group) + row % tile.group * in.head_size;
    for_each_vector(in.head_size, [&, share = 1 / totals[row]](auto d, Index i) HWY_ATTR {
      hn::StoreU(hn::Mul(hn::LoadU(d, heads.row(row) + i), hn::Set(d, share)), d, out + i);
    });
  }
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace loramuon::cpu {

HWY_EXPORT(attend_group);

void attend_to_cache(const Attend& op, Index threads) {
  const std::span<const QueryTile> tiles = QueryTiles(op.in, threads).of_one_head();
  const Index group = op.in.group();
  const Index kv_heads = op.in.heads() / group;
  parallel_for(std::ssize(tiles) * kv_heads, tiles.back().keys * group * op.in.head_size, threads,
               [&](Index begin, Index end) {
                 for (Index item = begin; item < end; ++item) {
                   QueryTile tile = tiles[item / kv_heads];
                   tile.head = item % kv_heads * group;
                   HWY_DYNAMIC_DISPATCH(attend_group)(op, tile);
                 }
               });
}

}  // namespace loramuon::cpu
#endif
