// Attention's work as tiles of queries, and how threads share them.
#pragma once

#include <cmath>
#include <span>

#include "kernels/cpu/cpu_device.h"
#include "kernels/cpu/kernels.h"

namespace loramuon::cpu {

constexpr Index kQueryTile = Attend::kSoftmaxTile;

// Keys in consecutive rows, which come `offset` keys into a tile.
struct KeyRun {
  Index offset, row, count;
  Tensor of(const Tensor& x) const { return x.slice_rows(row, count); }
  Tensor in_tile(const Tensor& scores) const { return scores.slice_rows(offset, count); }
};

// The most queries of a tile, and the heads that it takes of each. These share a key head.
struct TileShape {
  Index queries = kQueryTile, heads = 1;
};

// Queries of one segment, with the keys that any of them sees. Their scores are [keys, columns].
struct QueryTile {
  Index first, queries, keys;
  KeyRun shared, own;
  Index heads, head_size, group;
  Precision precision;  // of the GEMMs that are not in integers
  Index head = 0, number = 0;

  Index columns() const { return queries * heads; }
  Tensor of(const Tensor& x) const {
    return x.slice_rows(first, queries).slice_cols(head * head_size, heads * head_size);
  }
  Tensor key_head(const Tensor& x) const {
    return x.slice_cols(head / group * head_size, head_size);
  }
  Tensor logsumexp(const Attend& op) const {
    return op.logsumexp.slice_rows(first, queries).slice_cols(head, heads);
  }
  bool is_in(const Tensor& saved) const {
    return number < saved.rows && keys * kQueryTile <= saved.cols;
  }

  // Sets a score to minus infinity where its query does not see its key.
  void mask(const Tensor& scores, Index window) const {
    const Index first_own = keys - queries;
    for (Index masked = 1; masked < queries; ++masked)
      std::fill_n(scores.row(first_own + masked), masked * heads, -INFINITY);
    for (Index key = 0; window > 0 && key + window < keys; ++key) {
      std::fill(scores.row(key) + (key + window - first_own) * heads, scores.row(key) + columns(),
                -INFINITY);
    }
  }

  // The runs that make up the first `count` keys.
  template <class Take>
  void for_each_run(Index count, const Take& take) const {
    if (shared.count > 0) take(shared);
    take(KeyRun{own.offset, own.row, count - own.offset});
  }
};

// The tiles of all heads, head by head, cut into parts of equal work, which threads take in turn.
class QueryTiles {
 public:
  QueryTiles(const AttentionInputs& in, Index threads, const TileShape& shape = {})
      : shape_(shape), heads_(in.heads() / shape.heads), threads_(threads) {
    Index count = 0;
    for (Index row = 0; row < in.query.rows; row += tile_at(in, row).queries) ++count;
    tiles_ = {thread_scratch<QueryTiles, QueryTile>(count), static_cast<std::size_t>(count)};
    Index row = 0;
    for (QueryTile& tile : tiles_) {
      tile = tile_at(in, row);
      row += tile.queries;
      work_of_a_head_ += tile.keys * tile.columns();
    }
    constexpr Index kWorkWorthAPart = 256, kFewestParts = 8;
    parts_ = std::clamp<Index>(heads_ * work_of_a_head_ / kWorkWorthAPart, 1,
                               threads > 1 ? std::max(threads, kFewestParts) : 1);
  }

  Index parts() const { return parts_; }
  std::span<const QueryTile> of_one_head() const { return tiles_; }

  template <class Take>
  void for_each_part(const Take& take) const {
    parallel_for(parts_, Index{1} << 20, threads_, [&](Index begin, Index end) {
      for (Index part = begin; part < end; ++part) take(part);
    });
  }

  // A tile belongs to the part in which its work begins.
  template <class Take>
  void for_each_tile(Index part, const Take& take) const {
    const Share share = share_of(heads_ * work_of_a_head_, part, parts_);
    for (Index head = share.begin / work_of_a_head_;
         head * work_of_a_head_ < share.begin + share.count; ++head) {
      Index done = head * work_of_a_head_;
      Index number = head * std::ssize(tiles_);
      for (QueryTile tile : tiles_) {
        tile.head = head * shape_.heads;
        tile.number = number++;
        if (done >= share.begin && done < share.begin + share.count) take(tile);
        done += tile.keys * tile.columns();
      }
    }
  }

  // The last key head that earlier parts begin, or -1.
  Index key_head_before(Index part) const {
    if (part == 0) return -1;
    return (share_of(heads_ * work_of_a_head_, part, parts_).begin - 1) / work_of_a_head_ *
           shape_.heads / tiles_.front().group;
  }

 private:
  // A segment's short tile comes first, where it has the fewest keys.
  QueryTile tile_at(const AttentionInputs& in, Index first) const {
    const Span span = in.span(first);
    Index queries = shape_.queries;
    if (first == 0 || in.span(first - 1).start != span.start) {
      Index last = first;
      while (last + 1 < in.query.rows && in.span(last + 1).start == span.start) ++last;
      queries = (last - first) % shape_.queries + 1;
    }
    const Index position = span.shared + in.own_key(first) - span.start;
    const Index oldest = in.window > 0 ? std::max<Index>(position - in.window + 1, 0) : 0;
    const Index shared = std::max<Index>(span.shared - oldest, 0);
    const Index keys = position + queries - oldest;
    const bool takes_bf16 = cpu_has_fast_bf16_tiles() &&
                            (in.precision == Precision::bf16 || in.precision == Precision::int8);
    return {first,
            queries,
            keys,
            {0, oldest, shared},
            {shared, span.start + oldest + shared - span.shared, keys - shared},
            shape_.heads,
            in.head_size,
            in.group(),
            takes_bf16 ? Precision::bf16 : Precision::fp32};
  }

  TileShape shape_;
  std::span<QueryTile> tiles_;  // of one head, or of those that go together
  Index heads_, threads_, work_of_a_head_ = 0, parts_ = 1;
};

}  // namespace loramuon::cpu
