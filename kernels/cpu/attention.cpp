// Causal attention, a tile of queries at a time. Scores are kept as [keys, queries], so that the
// softmax runs down the columns with a query in each vector lane, and stop at the tile's last key.
#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/attention.cpp"
#include <hwy/foreach_target.h>

#include <cmath>

#include "kernels/cpu/simd-inl.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {
namespace {

constexpr Index kQueryTile = Attend::kMemoUnit;

Tensor head_of(const Tensor& x, Index sequence, Index head, Index head_size) {
  return x.matrix(sequence).slice_cols(head * head_size, head_size);
}

template <class Purpose>
Tensor score_tile(Index keys, Index queries) {
  return view(thread_scratch<Purpose>(keys * kQueryTile), keys, kQueryTile).slice_cols(0, queries);
}

// Where a tile's weights go: its own place in the memo, or else scratch.
template <class Attention>
Tensor weight_tile(const Attention& op, Index sequence, Index head, Index first, Index queries) {
  const Index keys = op.key.rows - op.query.rows + first + queries;
  if (!op.memo) return score_tile<struct Weights>(keys, queries);
  float* start = &op.memo.at(sequence * (op.query.cols / op.head_size) + head, first, 0);
  return view(start, keys, kQueryTile).slice_cols(0, queries);
}

float score_scale(Index head_size) { return 1 / std::sqrt(static_cast<float>(head_size)); }

// Calls take(first, count, keys) for groups of a tile's queries, with the keys that each group
// sees. Two groups skip the masked corner of the tile.
template <Index kGroup = kQueryTile / 2, class Take>
void for_each_group(const Tensor& tile, const Take& take) {
  for (Index first = 0; first < tile.cols; first += kGroup) {
    const Index count = std::min(kGroup, tile.cols - first);
    take(first, count, tile.rows - tile.cols + first + count);
  }
}

// tile [keys, queries] = scale of_keys of_queries^T, but for the corner.
void fill_tile(const Tensor& tile, const Tensor& of_keys, const Tensor& of_queries, float scale) {
  constexpr Index kGroup = std::max(kQueryTile / 2, 2 * kLanes);  // must fill the registers
  for_each_group<kGroup>(tile, [&](Index first, Index count, Index keys) {
    tiled_matmul({tile.first_rows(keys).slice_cols(first, count), of_keys.first_rows(keys),
                  of_queries.slice_rows(first, count).t(), scale});
  });
}

// out [queries, head_size] = scale tile^T of_keys
void mix_keys(const Tensor& out, const Tensor& tile, const Tensor& of_keys, float scale) {
  for_each_group(tile, [&](Index first, Index count, Index keys) {
    tiled_matmul({out.slice_rows(first, count), tile.first_rows(keys).slice_cols(first, count).t(),
                  of_keys.first_rows(keys), scale});
  });
}

// weights [keys, queries] = the causal softmax of key query^T; the last query sees every key.
void attention_weights(const Tensor& weights, const Tensor& query, const Tensor& key) {
  fill_tile(weights, key, query, kLog2E * score_scale(query.cols));
  const Index keys = weights.rows;
  const Index first_position = keys - query.rows;
  for (Index masked = 1; masked < query.rows; ++masked) {
    std::fill_n(weights.row(first_position + masked), masked, -INFINITY);
  }
  for_each_vector(query.rows, [&](auto d, Index q) HWY_ATTR {
    float* column = weights.data() + q;
    const Index seen = first_position + q + static_cast<Index>(hn::Lanes(d));
    auto largest = hn::LoadU(d, column);
    for (Index k = 1; k < seen; ++k) {
      largest = hn::Max(largest, hn::LoadU(d, column + k * kQueryTile));
    }
    auto total = hn::Zero(d);
    for (Index k = 0; k < seen; ++k) {
      const auto weight =
          exp2_nonpositive(d, hn::Sub(hn::LoadU(d, column + k * kQueryTile), largest));
      hn::StoreU(weight, d, column + k * kQueryTile);
      total = hn::Add(total, weight);
    }
    const auto share = hn::Div(hn::Set(d, 1.0F), total);
    for (Index k = 0; k < seen; ++k) {
      hn::StoreU(hn::Mul(hn::LoadU(d, column + k * kQueryTile), share), d, column + k * kQueryTile);
    }
    for (Index k = seen; k < keys; ++k) hn::StoreU(hn::Zero(d), d, column + k * kQueryTile);
  });
}

// Turns the gradient of the weights into that of the scores, in place.
void softmax_backward(const Tensor& gradient, const Tensor& weights) {
  const Index keys = weights.rows;
  for_each_vector(weights.cols, [&](auto d, Index q) HWY_ATTR {
    const float* weight = weights.data() + q;
    float* slope = gradient.data() + q;
    const Index seen = keys - weights.cols + q + static_cast<Index>(hn::Lanes(d));
    auto mean = hn::Zero(d);
    for (Index i = 0; i < seen * kQueryTile; i += kQueryTile) {
      mean = hn::Add(mean, hn::Mul(hn::LoadU(d, weight + i), hn::LoadU(d, slope + i)));
    }
    for (Index i = 0; i < seen * kQueryTile; i += kQueryTile) {
      hn::StoreU(hn::Mul(hn::LoadU(d, weight + i), hn::Sub(hn::LoadU(d, slope + i), mean)), d,
                 slope + i);
    }
    for (Index k = seen; k < keys; ++k) hn::StoreU(hn::Zero(d), d, slope + k * kQueryTile);
  });
}

}  // namespace

void attend_head(const Attend& op, Index sequence, Index head) {
  const Index key_head = head / (op.query.cols / op.key.cols);
  const Tensor query = head_of(op.query, sequence, head, op.head_size);
  const Tensor out = head_of(op.out, sequence, head, op.head_size);
  const Tensor key = head_of(op.key, sequence, key_head, op.head_size);
  const Tensor value = head_of(op.value, sequence, key_head, op.head_size);
  for (Index first = 0; first < query.rows; first += kQueryTile) {
    const Index queries = std::min(kQueryTile, query.rows - first);
    const Tensor weights = weight_tile(op, sequence, head, first, queries);
    attention_weights(weights, query.slice_rows(first, queries), key);
    mix_keys(out.slice_rows(first, queries), weights, value, 1);
  }
}

// Takes all query heads of one key head, because their gradients add up there.
void attend_key_head_backward(const AttendBackward& op, Index sequence, Index key_head) {
  const Index group = op.query.cols / op.key.cols;
  const float scale = score_scale(op.head_size);
  const Tensor key = head_of(op.key, sequence, key_head, op.head_size);
  const Tensor value = head_of(op.value, sequence, key_head, op.head_size);
  const Tensor d_key = head_of(op.d_key, sequence, key_head, op.head_size);
  const Tensor d_value = head_of(op.d_value, sequence, key_head, op.head_size);
  float beta = 0;  // the last tile sees every key, so it goes first and sets them all
  for (Index head = key_head * group; head < (key_head + 1) * group; ++head) {
    for (Index first = (op.query.rows - 1) / kQueryTile * kQueryTile; first >= 0;
         first -= kQueryTile) {
      const Index queries = std::min(kQueryTile, op.query.rows - first);
      const Tensor query =
          head_of(op.query, sequence, head, op.head_size).slice_rows(first, queries);
      const Tensor d_query =
          head_of(op.d_query, sequence, head, op.head_size).slice_rows(first, queries);
      const Tensor d_out =
          head_of(op.d_out, sequence, head, op.head_size).slice_rows(first, queries);
      const Tensor weights = weight_tile(op, sequence, head, first, queries);
      const Index keys = weights.rows;
      const Tensor d_scores = score_tile<struct ScoreGradient>(keys, queries);
      if (!op.memo) attention_weights(weights, query, key);
      tiled_matmul({d_value.first_rows(keys), weights, d_out, 1, beta});
      fill_tile(d_scores, value, d_out, 1);
      softmax_backward(d_scores, weights);
      mix_keys(d_query, d_scores, key, scale);
      tiled_matmul({d_key.first_rows(keys), d_scores, query, scale, beta});
      beta = 1;
    }
  }
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace loramuon::cpu {

HWY_EXPORT(attend_head);
HWY_EXPORT(attend_key_head_backward);

void run(const Attend& op, Index threads) {
  const Index heads = op.query.cols / op.head_size;
  parallel_for(op.query.batch * heads, op.query.rows * op.key.rows * op.head_size, threads,
               [&](Index begin, Index end) {
                 for (Index i = begin; i < end; ++i) {
                   HWY_DYNAMIC_DISPATCH(attend_head)(op, i / heads, i % heads);
                 }
               });
}

void run(const AttendBackward& op, Index threads) {
  const Index heads = op.key.cols / op.head_size;
  parallel_for(op.query.batch * heads, op.query.rows * op.key.rows * op.head_size, threads,
               [&](Index begin, Index end) {
                 for (Index i = begin; i < end; ++i) {
                   HWY_DYNAMIC_DISPATCH(attend_key_head_backward)(op, i / heads, i % heads);
                 }
               });
}

}  // namespace loramuon::cpu
#endif
