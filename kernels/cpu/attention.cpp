// Causal attention, a tile of queries at a time. Scores are kept as [keys, queries], so that the
// softmax runs down the columns with a query in each vector lane, and stop at the tile's last key.
#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/attention.cpp"
#include <hwy/foreach_target.h>

#include <cmath>

#include "kernels/cpu/attention_tiles.h"
#include "kernels/cpu/simd-inl.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {
namespace {

template <class Purpose>
Tensor score_tile(const QueryTile& tile) {
  return view(thread_scratch<Purpose>(tile.keys * kQueryTile), tile.keys, kQueryTile)
      .slice_cols(0, tile.queries);
}

// Where a tile's weights go: its own place in the memo, or else scratch.
Tensor weight_tile(const Attend& op, const QueryTile& tile) {
  if (!tile.is_in(op.memo)) return score_tile<struct Weights>(tile);
  return view(op.memo.row(tile.number), tile.keys, kQueryTile).slice_cols(0, tile.queries);
}

// Calls take(scores, first query, keys) for groups of a tile's queries, with each run of the keys
// that the group sees. Two groups skip the masked corner of the tile.
template <Index kGroup = kQueryTile / 2, class Take>
void for_each_group(const QueryTile& tile, const Tensor& scores, const Take& take) {
  for (Index first = 0; first < tile.queries; first += kGroup) {
    const Index count = std::min(kGroup, tile.queries - first);
    tile.for_each_run(tile.keys - tile.queries + first + count, [&](const KeyRun& run) {
      take(scores.slice_rows(run.offset, run.count).slice_cols(first, count), first, run);
    });
  }
}

// scores [keys, queries] = scale of_keys of_queries^T, but for the corner.
void fill_tile(const QueryTile& tile, const Tensor& scores, const Tensor& of_keys,
               const Tensor& of_queries, float scale) {
  constexpr Index kGroup = std::max(kQueryTile / 2, 2 * kLanes);  // must fill the registers
  for_each_group<kGroup>(tile, scores, [&](const Tensor& part, Index first, const KeyRun& run) {
    tiled_matmul({part, run.of(of_keys), of_queries.slice_rows(first, part.cols).t(), scale});
  });
}

// out [queries, head_size] = scale scores^T of_keys
void mix_keys(const QueryTile& tile, const Tensor& out, const Tensor& scores, const Tensor& of_keys,
              float scale) {
  for_each_group(tile, scores, [&](const Tensor& part, Index first, const KeyRun& run) {
    tiled_matmul({out.slice_rows(first, part.cols), part.t(), run.of(of_keys), scale,
                  run.offset > 0 ? 1.0F : 0.0F});
  });
}

// In base 2, and minus infinity where a query does not see a key.
void masked_scores(const AttentionInputs& in, const QueryTile& tile, const Tensor& scores) {
  fill_tile(tile, scores, tile.key_head(in.key), tile.of(in.query), kLog2E * in.scale);
  const Index first_own = tile.keys - tile.queries;
  for (Index masked = 1; masked < tile.queries; ++masked)
    std::fill_n(scores.row(first_own + masked), masked, -INFINITY);
  for (Index key = 0; in.window > 0 && key + in.window < tile.keys; ++key) {
    std::fill(scores.row(key) + key + in.window - first_own, scores.row(key) + tile.queries,
              -INFINITY);
  }
}

// Calls body(tag, first query, floats) for each vector of queries, whose keys lie kQueryTile apart
// within that many floats, and zeroes the keys after those.
template <class Body>
HWY_INLINE void for_each_column(const Tensor& scores, const Body& body) {
  for_each_vector(scores.cols, [&](auto d, Index q) HWY_ATTR {
    const Index seen = scores.rows - scores.cols + q + static_cast<Index>(hn::Lanes(d));
    body(d, q, seen * kQueryTile);
    for (Index k = seen; k < scores.rows; ++k) hn::StoreU(hn::Zero(d), d, scores.row(k) + q);
  });
}

void softmax(const Tensor& scores, const Tensor& log_sums) {
  HWY_ALIGN float peaks[kQueryTile];
  HWY_ALIGN float totals[kQueryTile];
  for_each_column(scores, [&](auto d, Index q, Index end) HWY_ATTR {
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
  for (Index q = 0; q < scores.cols; ++q) *log_sums.row(q) = peaks[q] + std::log2(totals[q]);
}

void softmax_again(const Tensor& scores, const Tensor& log_sums) {
  HWY_ALIGN float shifts[kQueryTile];
  for (Index q = 0; q < scores.cols; ++q) shifts[q] = *log_sums.row(q);
  for_each_column(scores, [&](auto d, Index q, Index end) HWY_ATTR {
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
  HWY_ALIGN float means[kQueryTile];  // of the gradient, under the weights
  for (Index q = 0; q < out.rows; ++q) means[q] = dot(out.row(q), d_out.row(q), out.cols);
  for_each_column(gradient, [&](auto d, Index q, Index end) HWY_ATTR {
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
  softmax(weights, tile.log_sums(op));
  mix_keys(tile, tile.of(op.out), weights, tile.key_head(op.in.value), 1);
}

// Adds to `d_key` and `d_value`, which are one head's.
void attend_tile_backward(const AttendBackward& op, const QueryTile& tile, const Tensor& d_key,
                          const Tensor& d_value) {
  const AttentionInputs& in = op.forward.in;
  const Tensor weights = weight_tile(op.forward, tile);
  const Tensor d_scores = score_tile<struct ScoreGradient>(tile);
  const Tensor d_out = tile.of(op.d_out);
  if (!tile.is_in(op.forward.memo)) {
    masked_scores(in, tile, weights);
    softmax_again(weights, tile.log_sums(op.forward));
  }
  fill_tile(tile, d_scores, tile.key_head(in.value), d_out, 1);
  softmax_backward(d_scores, weights, tile.of(op.forward.out), d_out);
  mix_keys(tile, tile.of(op.d_query), d_scores, tile.key_head(in.key), in.scale);
  tile.for_each_run(tile.keys, [&](const KeyRun& run) {
    tiled_matmul({run.of(d_value), weights.slice_rows(run.offset, run.count), d_out, 1, 1});
    tiled_matmul({run.of(d_key), d_scores.slice_rows(run.offset, run.count), tile.of(in.query),
                  in.scale, 1});
  });
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace loramuon::cpu {

HWY_EXPORT(attend_tile);
HWY_EXPORT(attend_tile_backward);

void run(const Attend& op, Index threads) {
  const QueryTiles tiles(op.in, threads);
  tiles.for_each_part([&](Index part) {
    tiles.for_each_tile(part, [&](const QueryTile& tile) {
      HWY_DYNAMIC_DISPATCH(attend_tile)(op, tile);
    });
  });
}

// Many queries add to one key's gradient. A part that takes over in the middle of a key head adds
// to a copy of that head, and the copies are added in order afterwards.
void run(const AttendBackward& op, Index threads) {
  const AttentionInputs& in = op.forward.in;
  const QueryTiles tiles(in, threads);
  const Index copy_size = 2 * in.key.rows * in.head_size;
  float* memory = thread_scratch<struct KeyGradients>((tiles.parts() - 1) * copy_size);
  const auto copy_of = [&](Index part) {
    return view(memory + (part - 1) * copy_size, in.key.rows, 2 * in.head_size).bands(2);
  };
  const auto head_of = [&](const Tensor& x, Index head) {
    return x.slice_cols(head * in.head_size, in.head_size);
  };
  tiles.for_each_part([&](Index part) {
    const Index borrowed = tiles.key_head_before(part);
    if (part > 0) std::fill_n(copy_of(part).data(), copy_size, 0.0F);
    Index begun = borrowed;
    tiles.for_each_tile(part, [&](const QueryTile& tile) {
      const Index head = tile.head / in.group();
      const Tensor d_key = head == borrowed ? copy_of(part).matrix(0) : head_of(op.d_key, head);
      const Tensor d_value = head == borrowed ? copy_of(part).matrix(1) : head_of(op.d_value, head);
      for (Index row = 0; head != begun && row < in.key.rows; ++row) {
        for (const Tensor* gradient : {&d_key, &d_value})
          std::fill_n(gradient->row(row), in.head_size, 0.0F);
      }
      begun = head;
      HWY_DYNAMIC_DISPATCH(attend_tile_backward)(op, tile, d_key, d_value);
    });
  });
  for (Index part = 1; part < tiles.parts(); ++part) {
    for (const Index which : {0, 1}) {
      const Tensor whole = head_of(which == 0 ? op.d_key : op.d_value, tiles.key_head_before(part));
      run(Combine{whole, 1, whole, 1, copy_of(part).matrix(which)}, threads);
    }
  }
}

}  // namespace loramuon::cpu
#endif
