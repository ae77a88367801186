// Causal attention, a tile of queries at a time. Scores are kept as [keys, queries], so that the
// softmax runs down the columns with a query in each vector lane, and stop at the tile's last key.
#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/attention.cpp"
#include <hwy/foreach_target.h>

#include <array>
#include <cmath>
#include <optional>

#include "kernels/cpu/attention_tiles.h"
#include "kernels/cpu/integer_attention.h"
#include "kernels/cpu/simd-inl.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {
namespace {

template <class Purpose>
Tensor score_tile(const QueryTile& tile) {
  return view(thread_scratch<Purpose>(tile.keys * kQueryTile), tile.keys, kQueryTile)
      .slice_cols(0, tile.queries);
}

// Where a tile's weights go: its own place in the saved softmax, or else scratch.
Tensor weight_tile(const Attend& op, const QueryTile& tile) {
  if (!tile.is_in(op.saved_softmax)) return score_tile<struct Weights>(tile);
  return view(op.saved_softmax.row(tile.number), tile.keys, kQueryTile).slice_cols(0, tile.queries);
}

// Calls take(scores, first query, keys) for groups of a tile's queries, with each run of the keys
// that the group sees. Two groups skip the masked corner of the tile, but in bf16 each would round
// the keys again.
template <Index kGroup = kQueryTile / 2, class Take>
void for_each_group(const QueryTile& tile, const Tensor& scores, const Take& take) {
  const Index group = tile.precision == Precision::bf16 ? kQueryTile : kGroup;
  for (Index first = 0; first < tile.queries; first += group) {
    const Index count = std::min(group, tile.queries - first);
    tile.for_each_run(tile.keys - tile.queries + first + count, [&](const KeyRun& run) {
      take(run.in_tile(scores).slice_cols(first, count), first, run);
    });
  }
}

// A tile's rows of x, and rows of zeros that fill up the last vector of queries.
Tensor in_whole_vectors(const Tensor& x) {
  if (x.rows % kLanes == 0) return x;
  const Tensor padded = view(thread_scratch<struct PaddedQueries>(kQueryTile * x.cols),
                             round_up(x.rows, kLanes), x.cols);
  for (Index row = 0; row < x.rows; ++row) std::copy_n(x.row(row), x.cols, padded.row(row));
  std::fill(padded.row(x.rows), padded.row(padded.rows), 0.0F);
  return padded;
}

// scores [keys, queries] = scale of_keys of_queries^T, but for the corner, in whole vectors.
void fill_tile(const QueryTile& tile, const Tensor& scores, const Tensor& of_keys,
               const Tensor& of_queries, float scale) {
  constexpr Index kGroup = std::max(kQueryTile / 2, 2 * kLanes);  // must fill the registers
  const Tensor padded = in_whole_vectors(of_queries);
  for_each_group<kGroup>(tile, scores, [&](Tensor part, Index first, const KeyRun& run) {
    part.cols = round_up(part.cols, kLanes);
    tiled_matmul(
        {part, run.of(of_keys), padded.slice_rows(first, part.cols).t(), scale, 0, tile.precision});
  });
}

// out [queries, head_size] = scale scores^T of_keys
void mix_keys(const QueryTile& tile, const Tensor& out, const Tensor& scores, const Tensor& of_keys,
              float scale) {
  for_each_group(tile, scores, [&](const Tensor& part, Index first, const KeyRun& run) {
    tiled_matmul({out.slice_rows(first, part.cols), part.t(), run.of(of_keys), scale,
                  run.offset > 0 ? 1.0F : 0.0F, tile.precision});
  });
}

// In base 2, and minus infinity where a query does not see a key.
void masked_scores(const AttentionInputs& in, const QueryTile& tile, const Tensor& scores) {
  fill_tile(tile, scores, tile.key_head(in.key), tile.of(in.query), kLog2E * in.scale);
  tile.mask(scores, in.window);
}

// Calls body(first query, floats) for each vector of queries, whose keys lie kQueryTile apart
// within that many floats, and zeroes the keys after those.
template <class Body>
HWY_INLINE void for_each_column(const Tensor& scores, const Body& body) {
  const Full d;
  for (Index q = 0; q < scores.cols; q += kLanes) {
    const Index seen = std::min(scores.rows - scores.cols + q + kLanes, scores.rows);
    body(q, seen * kQueryTile);
    for (Index k = seen; k < scores.rows; ++k) hn::StoreU(hn::Zero(d), d, scores.row(k) + q);
  }
}

void softmax(const Tensor& scores, const Tensor& logsumexp) {
  HWY_ALIGN float peaks[kQueryTile];
  HWY_ALIGN float totals[kQueryTile];
  const Full d;
  for_each_column(scores, [&](Index q, Index end) HWY_ATTR {
    float* column = scores.data() + q;
    auto largest = hn::LoadU(d, column);
    for (Index i = kQueryTile; i < end; i += kQueryTile)
      largest = hn::Max(largest, hn::LoadU(d, column + i));
    auto total = hn::Zero(d);
    for (Index i = 0; i < end; i += kQueryTile) {
      const auto weight = exp2_nonpositive(d, hn::Sub(hn::LoadU(d, column + i), largest));
      hn::StoreU(weight, d, column + i);
      total = hn::Add(total, weight);
    }
    const auto share = hn::Div(hn::Set(d, 1.0F), total);
    for (Index i = 0; i < end; i += kQueryTile)
      hn::StoreU(hn::Mul(hn::LoadU(d, column + i), share), d, column + i);
    hn::StoreU(largest, d, peaks + q);
    hn::StoreU(total, d, totals + q);
  });
  for (Index q = 0; q < scores.cols; ++q) *logsumexp.row(q) = peaks[q] + std::log2(totals[q]);
}

void softmax_again(const Tensor& scores, const Tensor& logsumexp) {
  HWY_ALIGN float shifts[kQueryTile] = {};
  for (Index q = 0; q < scores.cols; ++q) shifts[q] = *logsumexp.row(q);
  const Full d;
  for_each_column(scores, [&](Index q, Index end) HWY_ATTR {
    float* column = scores.data() + q;
    const auto shift = hn::LoadU(d, shifts + q);
    for (Index i = 0; i < end; i += kQueryTile) {
      hn::StoreU(exp2_nonpositive(d, hn::Sub(hn::LoadU(d, column + i), shift)), d, column + i);
    }
  });
}

// Turns the gradient of the weights into that of the scores, in place.
void softmax_backward(const Tensor& gradient, const Tensor& weights, const Tensor& out,
                      const Tensor& d_out) {
  HWY_ALIGN float means[kQueryTile] = {};  // of the gradient, under the weights
  for (Index q = 0; q < out.rows; ++q) means[q] = dot(out.row(q), d_out.row(q), out.cols);
  const Full d;
  for_each_column(gradient, [&](Index q, Index end) HWY_ATTR {
    const float* weight = weights.data() + q;
    float* slope = gradient.data() + q;
    const auto mean = hn::LoadU(d, means + q);
    for (Index i = 0; i < end; i += kQueryTile) {
      hn::StoreU(hn::Mul(hn::LoadU(d, weight + i), hn::Sub(hn::LoadU(d, slope + i), mean)), d,
                 slope + i);
    }
  });
}

}  // namespace

void attend_tile(const Attend& op, const QueryTile& tile) {
  const Tensor weights = weight_tile(op, tile);
  masked_scores(op.in, tile, weights);
  softmax(weights, tile.logsumexp(op));
  mix_keys(tile, tile.of(op.out), weights, tile.key_head(op.in.value), 1);
}

// Adds to `d_key` and `d_value`, which are one head's.
void attend_tile_backward(const AttendBackward& op, const QueryTile& tile, const Tensor& d_key,
                          const Tensor& d_value) {
  const AttentionInputs& in = op.forward.in;
  const Tensor weights = weight_tile(op.forward, tile);
  const Tensor d_scores = score_tile<struct ScoreGradient>(tile);
  const Tensor d_out = tile.of(op.d_out);
  if (!tile.is_in(op.forward.saved_softmax)) {
    masked_scores(in, tile, weights);
    softmax_again(weights, tile.logsumexp(op.forward));
  }
  fill_tile(tile, d_scores, tile.key_head(in.value), d_out, 1);
  softmax_backward(d_scores, weights, tile.of(op.forward.out), d_out);
  mix_keys(tile, tile.of(op.d_query), d_scores, tile.key_head(in.key), in.scale);
  tile.for_each_run(tile.keys, [&](const KeyRun& run) {
    tiled_matmul({run.of(d_value), run.in_tile(weights), d_out, 1, 1, tile.precision});
    tiled_matmul(
        {run.of(d_key), run.in_tile(d_scores), tile.of(in.query), in.scale, 1, tile.precision});
  });
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace loramuon::cpu {

HWY_EXPORT(attend_tile);
HWY_EXPORT(attend_tile_backward);

void run(const Attend& op, Index threads) {
  if (op.in.key_rows) return attend_to_cache(op, threads);
  const QueryTiles tiles(op.in, threads);
  tiles.for_each_part([&](Index part) {
    tiles.for_each_tile(part, [&](const QueryTile& tile) {
      HWY_DYNAMIC_DISPATCH(attend_tile)(op, tile);
    });
  });
}

namespace {

// Many queries add to the gradient of one key, so parts that share a key head would race. The part
// that begins a head adds to the real gradients. One that takes over in the middle adds to a copy
// of its own, and the copies are added afterwards, in a fixed order.
class KeyGradients {
 public:
  struct OfHead {
    Tensor d_key, d_value;  // [keys, head_size]
  };

  KeyGradients(const AttendBackward& op, const QueryTiles& tiles)
      : op_(op),
        in_(op.forward.in),
        tiles_(tiles),
        copies_(thread_scratch<KeyGradients>((tiles.parts() - 1) * copy_size())),
        used_(thread_scratch<KeyGradients, UsedRows>(tiles.parts())) {}

  OfHead begin_head(Index kv_head) const {
    clear(real(kv_head), {0, in_.key.rows});
    return real(kv_head);
  }

  // The copy for the head that `part` takes over. The first part needs none.
  OfHead take_over(Index part) const {
    if (part == 0) return {};
    const Index kv_head = tiles_.key_head_before(part);
    Index shared = 0, first = in_.key.rows, end = 0;
    tiles_.for_each_tile(part, [&](const QueryTile& tile) {
      if (tile.head / tile.group != kv_head) return;
      if (tile.shared.count > 0) shared = std::max(shared, tile.shared.row + tile.shared.count);
      first = std::min(first, tile.own.row);
      end = std::max(end, tile.own.row + tile.own.count);
    });
    first = std::max(first, shared);
    used_[part] = {{{0, shared}, {first, std::max<Index>(end - first, 0)}}};
    for (const Share& rows : used_[part]) clear(copy(part), rows);
    return copy(part);
  }

  void add_copies(Index begin, Index end) const {
    for (Index part = 1; part < tiles_.parts(); ++part) {
      const OfHead sums = real(tiles_.key_head_before(part));
      for (const Share& used : used_[part]) {
        const Index first = std::max(begin, used.begin);
        const Index count = std::min(end, used.begin + used.count) - first;
        if (count <= 0) continue;
        for (const auto which : {&OfHead::d_key, &OfHead::d_value}) {
          const Tensor rows = (sums.*which).slice_rows(first, count);
          run(Combine{rows, 1, rows, 1, (copy(part).*which).slice_rows(first, count)}, 1);
        }
      }
    }
  }

 private:
  // The keys that a part's tiles see: some of a shared prefix, and a run of their own.
  using UsedRows = std::array<Share, 2>;

  OfHead real(Index kv_head) const {
    const Index column = kv_head * in_.head_size;
    return {op_.d_key.slice_cols(column, in_.head_size),
            op_.d_value.slice_cols(column, in_.head_size)};
  }
  OfHead copy(Index part) const {
    const Tensor both =
        view(copies_ + (part - 1) * copy_size(), in_.key.rows, 2 * in_.head_size).chunks(2);
    return {both.matrix(0), both.matrix(1)};
  }
  static void clear(const OfHead& head, const Share& rows) {
    for (Index row = rows.begin; row < rows.begin + rows.count; ++row) {
      std::fill_n(head.d_key.row(row), head.d_key.cols, 0.0F);
      std::fill_n(head.d_value.row(row), head.d_value.cols, 0.0F);
    }
  }
  Index copy_size() const { return 2 * in_.key.rows * in_.head_size; }

  const AttendBackward& op_;
  const AttentionInputs& in_;
  const QueryTiles& tiles_;
  float* copies_;
  UsedRows* used_;  // of each part's copy
};

}  // namespace

void run(const AttendBackward& op, Index threads) {
  const AttentionInputs& in = op.forward.in;
  std::optional<IntegerAttention> integers;
  if (IntegerAttention::suits(op.forward)) integers.emplace(op, threads);
  const QueryTiles tiles(in, threads, integers ? integers->tile_shape() : TileShape());
  const KeyGradients gradients(op, tiles);
  tiles.for_each_part([&](Index part) {
    Index kv_head = tiles.key_head_before(part);
    KeyGradients::OfHead sums = gradients.take_over(part);
    tiles.for_each_tile(part, [&](const QueryTile& tile) {
      if (tile.head / tile.group != kv_head) {
        kv_head = tile.head / tile.group;
        sums = gradients.begin_head(kv_head);
      }
      if (integers) return integers->backward(tile, sums.d_key, sums.d_value);
      HWY_DYNAMIC_DISPATCH(attend_tile_backward)(op, tile, sums.d_key, sums.d_value);
    });
  });
  parallel_for(op.d_key.rows, (tiles.parts() - 1) * in.head_size, threads,
               [&](Index begin, Index end) { gradients.add_copies(begin, end); });
}

}  // namespace loramuon::cpu
#endif
