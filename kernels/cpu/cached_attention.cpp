// Attention in generation, where a sequence has few new queries, and often one. Reading the cache
// then sets the pace. So it is read once, a block of rows at a time, for all the heads that share
// them, and the softmax runs along the keys.
#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/cached_attention.cpp"
#include <hwy/foreach_target.h>

#include <cmath>

#include "kernels/cpu/attention_tiles.h"
#include "kernels/cpu/simd-inl.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {
namespace {

constexpr Index kKeysInABlock = 32;
constexpr int kSumsInARow = 4;  // vectors of a register tile, for each of its up to three rows
constexpr Index kValuesInAStep = kSumsInARow * kLanes;

// One register tile's work on a block of keys or values of type T, for one key head. It goes by
// reference, since a copy would wait for the stores that have just filled it in.
template <class T>
struct CacheBlock {
  const T* cache;  // [keys, head_size]
  float* heads;    // [rows, head_size]: the queries, and later the outputs
  float* scores;   // [rows, keys]
  const T* ahead;  // a head's share of what is read next
  Index pace, keys, head_size, cache_stride, score_stride;

  // Each step of a tile fetches `pace` values. The hardware is too late for rows read in pieces.
  HWY_INLINE void fetch_some() {
    for (Index i = 0; i < kValuesInAStep; i += kCacheLine / sizeof(T))
      __builtin_prefetch(ahead + i, 0, 2);
    ahead += pace;
  }
};

#if HWY_TARGET != HWY_SCALAR
template <class D>
HWY_INLINE void store_sum_of_blocks(D d, float* totals, hn::Vec<D> x) {
  if constexpr (hn::MaxLanes(D()) == 4) {
    hn::StoreU(x, d, totals);
  } else {
    const hn::Half<D> half;
    store_sum_of_blocks(half, totals, hn::Add(hn::LowerHalf(half, x), hn::UpperHalf(half, x)));
  }
}
#endif

// totals[i] = the sum of the lanes of x[i]. Most shuffles stay within 128 bits, where they are
// cheap.
template <class D>
HWY_INLINE void store_four_sums(D d, float* totals, const hn::Vec<D> (&x)[4]) {
#if HWY_TARGET == HWY_SCALAR
  for (int i = 0; i < 4; ++i) hn::StoreU(x[i], d, totals + i);
#else
  const auto fold = [&](auto a, auto b) HWY_ATTR {
    return hn::Add(hn::InterleaveLower(d, a, b), hn::InterleaveUpper(d, a, b));
  };
  store_sum_of_blocks(d, totals, fold(fold(x[0], x[2]), fold(x[1], x[3])));
#endif
}

// scores = heads cache^T. Up to three more are stored.
template <int kRows, class T>
HWY_NOINLINE void score_keys(CacheBlock<T>&& block) {
  const Full d;
  const Index size = block.head_size;
  for (Index first = 0; first < block.keys; first += kSumsInARow) {
    const T* keys[kSumsInARow];
    Vector sums[kRows][kSumsInARow];
#pragma GCC unroll 4
    for (int j = 0; j < kSumsInARow; ++j) {
      keys[j] = block.cache + std::min(first + j, block.keys - 1) * block.cache_stride;
      for (int row = 0; row < kRows; ++row) sums[row][j] = hn::Zero(d);
    }
    for (Index i = 0; i + kLanes <= size; i += kLanes) {
      block.fetch_some();
      Vector queries[kRows];
      for (int row = 0; row < kRows; ++row) queries[row] = load(d, block.heads + row * size + i);
#pragma GCC unroll 4
      for (int j = 0; j < kSumsInARow; ++j) {
        const Vector key = load(d, keys[j] + i);
        for (int row = 0; row < kRows; ++row)
          sums[row][j] = hn::MulAdd(queries[row], key, sums[row][j]);
      }
    }
#pragma GCC unroll 3
    for (int row = 0; row < kRows; ++row) {
      float* scores = block.scores + row * block.score_stride + first;
      store_four_sums(d, scores, sums[row]);
      for (Index i = size / kLanes * kLanes; i < size; ++i) {
        for (int j = 0; j < kSumsInARow; ++j)
          scores[j] += block.heads[row * size + i] * static_cast<float>(keys[j][i]);
      }
    }
  }
}

// heads += scores cache, for kVectors vectors from `column` on.
template <int kRows, int kVectors, class D, class T>
HWY_INLINE void mix_columns(D d, CacheBlock<T>& block, Index column) {
  const auto out = [&](int row, int v) {
    return block.heads + row * block.head_size + column + v * kLanes;
  };
  hn::Vec<D> sums[kRows][kVectors];
#pragma GCC unroll 3
  for (int row = 0; row < kRows; ++row) {
    for (int v = 0; v < kVectors; ++v) sums[row][v] = load(d, out(row, v));
  }
  const T* values = block.cache + column;
  for (Index j = 0; j < block.keys; ++j, values += block.cache_stride) {
    if (kVectors == kSumsInARow) block.fetch_some();
    hn::Vec<D> weights[kRows];
    for (int row = 0; row < kRows; ++row)
      weights[row] = hn::Set(d, block.scores[row * block.score_stride + j]);
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) {
      const auto value = load(d, values + v * kLanes);
      for (int row = 0; row < kRows; ++row)
        sums[row][v] = hn::MulAdd(weights[row], value, sums[row][v]);
    }
  }
#pragma GCC unroll 3
  for (int row = 0; row < kRows; ++row) {
    for (int v = 0; v < kVectors; ++v) hn::StoreU(sums[row][v], d, out(row, v));
  }
}

template <int kRows, class T>
HWY_NOINLINE void mix_values(CacheBlock<T>&& block) {
  Index column = 0;
  for (; column + kSumsInARow * kLanes <= block.head_size; column += kSumsInARow * kLanes)
    mix_columns<kRows, kSumsInARow>(Full(), block, column);
  for_each_vector(block.head_size - column,
                  [&](auto d, Index i) HWY_ATTR { mix_columns<kRows, 1>(d, block, column + i); });
}

// Calls kernels[rows - 1] for each block of the cache, each key head and each tile of its rows.
// `heads` is [kv_heads, rows, head_size], and `scores` is [kv_heads, rows, keys]. `next` is read
// afterwards. Only the sequence's own rows come from memory, so they are fetched at an even pace
// over all its keys, a block ahead.
template <class T>
void for_each_block(const QueryTile& tile, const Tensor& cache, const T* next, const Tensor& heads,
                    const Tensor& scores, const std::array<void (*)(CacheBlock<T>&&), 3>& kernels) {
  const Index own = tile.own.count;
  const Index pace = ceil_div(kValuesInAStep * own, tile.keys);
  tile.for_each_run(tile.keys, [&](const KeyRun& run) {
    for (Index first = 0; first < run.count; first += kKeysInABlock) {
      const Index keys = std::min(kKeysInABlock, run.count - first);
      const T* block = cache.row<T>(run.row + first);
      const Index fetched = (run.offset + first) * pace / kValuesInAStep + kKeysInABlock;
      const T* ahead = fetched + keys / 2 < own
                           ? cache.row<T>(tile.own.row + fetched)
                           : next + std::max<Index>(fetched - own, 0) * cache.row_stride;
      const Index share = keys * heads.cols * pace / kValuesInAStep;
      for (Index head = 0; head < heads.batch; ++head) {
        for (Index row = 0, rows = 0; row < heads.rows; row += rows) {
          rows = heads.rows - row == 4 ? 2 : std::min<Index>(heads.rows - row, 3);
          kernels[rows - 1]({block + head * heads.cols, &heads.at(head, row, 0),
                             &scores.at(head, row, run.offset + first), ahead + head * share, pace,
                             keys, heads.cols, cache.row_stride, scores.row_stride});
        }
      }
    }
  });
}

// Turns scores into weights that are not yet divided by their sum, for a query that sees those in
// [begin, end). The row has room for whole vectors. Returns the sum.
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

void scale_into(float* out, const float* x, Index count, float scale) {
  for_each_vector(count, [&](auto d, Index i) HWY_ATTR {
    hn::StoreU(hn::Mul(hn::LoadU(d, x + i), hn::Set(d, scale)), d, out + i);
  });
}

template <class T>
void attend_with(const Attend& op, const QueryTile& tile, Index kv_heads, Index next_row) {
  const AttentionInputs& in = op.in;
  const Index size = in.head_size;
  const Index rows = tile.queries * tile.group;  // of a key head: each query's heads in turn
  const auto stack = [&](float* memory, Index cols) {
    return view(memory, kv_heads * rows, cols).reshape(kv_heads, rows, cols);
  };
  const Index room = round_up(tile.keys + kSumsInARow, kLanes);
  const Tensor heads = stack(thread_scratch<struct GroupHeads>(kv_heads * rows * size), size);
  const Tensor scores = stack(thread_scratch<struct GroupScores>(kv_heads * rows * room), room);
  float* totals = thread_scratch<struct GroupTotals>(kv_heads * rows);
  // Calls take(line, query, head) for each line of those three. Heads count from the tile's.
  const auto for_each_line = [&](const auto& take) {
    for (Index line = 0, kv_head = 0; kv_head < kv_heads; ++kv_head) {
      for (Index q = 0; q < tile.queries; ++q) {
        for (Index i = 0; i < tile.group; ++i) take(line++, q, kv_head * tile.group + i);
      }
    }
  };
  const Tensor query = tile.of(in.query);
  const Tensor values = tile.key_head(in.value);
  const Tensor out = tile.of(op.out);
  const Tensor logsumexp = tile.logsumexp(op);

  // scores = scale q k^T, in base 2
  for_each_line([&](Index line, Index q, Index head) {
    scale_into(heads.row(line), query.row(q) + head * size, size, kLog2E * in.scale);
  });
  for_each_block<T>(tile, tile.key_head(in.key), values.row<T>(tile.own.row), heads, scores,
                    {score_keys<1, T>, score_keys<2, T>, score_keys<3, T>});
  for_each_line([&](Index line, Index q, Index head) {
    const Index end = tile.keys - tile.queries + q + 1;
    const Index begin = in.window > 0 ? std::max<Index>(end - in.window, 0) : 0;
    totals[line] = exponentiate(scores.row(line), begin, end, tile.keys, logsumexp.row(q)[head]);
  });
  // out = weights v / total
  std::fill_n(heads.data(), heads.size(), 0.0F);
  for_each_block<T>(tile, values, in.key.row<T>(next_row), heads, scores,
                    {mix_values<1, T>, mix_values<2, T>, mix_values<3, T>});
  for_each_line([&](Index line, Index q, Index head) {
    scale_into(out.row(q) + head * size, heads.row(line), size, 1 / totals[line]);
  });
}

}  // namespace

// The heads of `kv_heads` key heads, from `tile.head` on. The next tile's keys are at `next_row`.
void attend_groups(const Attend& op, const QueryTile& tile, Index kv_heads, Index next_row) {
  op.in.key.dtype == DType::bf16 ? attend_with<BFloat16>(op, tile, kv_heads, next_row)
                                 : attend_with<float>(op, tile, kv_heads, next_row);
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace loramuon::cpu {

HWY_EXPORT(attend_groups);

void attend_to_cache(const Attend& op, Index threads) {
  const std::span<const QueryTile> tiles = QueryTiles(op.in, threads).of_one_head();
  const Index group = op.in.group();
  const Index kv_heads = op.in.heads() / group;
  parallel_for(std::ssize(tiles) * kv_heads, tiles.back().keys * group * op.in.head_size, threads,
               [&](Index begin, Index end) {
                 for (Index item = begin, count = 0; item < end; item += count) {
                   QueryTile tile = tiles[item / kv_heads];
                   tile.head = item % kv_heads * group;
                   // One query takes its key heads together, since whole rows come fastest.
                   count = tile.queries > 1 ? 1 : std::min(end - item, kv_heads - item % kv_heads);
                   const QueryTile& next = tiles[(item + count) / kv_heads % std::ssize(tiles)];
                   HWY_DYNAMIC_DISPATCH(attend_groups)(op, tile, count, next.own.row);
                 }
               });
}

}  // namespace loramuon::cpu
#endif
