// Attention's work as tiles of queries, and how threads share them.
#pragma once

#include <span>

#include "kernels/cpu/cpu_device.h"
#include "kernels/cpu/kernels.h"

namespace loramuon::cpu {

constexpr Index kQueryTile = Attend::kSoftmaxTile;

// Keys in consecutive rows, which come `offset` keys into a tile.
struct KeyRun {
  Index offset, row, count;
  Tensor of(const Tensor& x) const { return x.slice_rows(row, count); }
};

// Up to kQueryTile queries of one segment and one head, with the keys that any of them sees.
struct QueryTile {
  Index first, queries, keys;
  KeyRun shared, own;
  Index head_size, group;
  Precision precision;
  Index head = 0, number = 0;

  Tensor of(const Tensor& x) const {
    return x.slice_rows(first, queries).slice_cols(head * head_size, head_size);
  }
  Tensor key_head(const Tensor& x) const {
    return x.slice_cols(head / group * head_size, head_size);
  }
  Tensor logsumexp(const Attend& op) const {
    return op.logsumexp.slice_rows(first, queries).slice_cols(head, 1);
  }
  bool is_in(const Tensor& saved) const {
    return number < saved.rows && keys * kQueryTile <= saved.cols;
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
  QueryTiles(const AttentionInputs& in, Index threads) : heads_(in.heads()), threads_(threads) {
    Index count = 0;
    for (Index row = 0; row < in.query.rows; row += tile_at(in, row).queries) ++count;
    tiles_ = {thread_scratch<QueryTiles, QueryTile>(count), static_cast<std::size_t>(count)};
    Index row = 0;
    for (QueryTile& tile : tiles_) {
      tile = tile_at(in, row);
      row += tile.queries;
      work_of_a_head_ += tile.keys * tile.queries;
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
        tile.head = head;
        tile.number = number++;
        if (done >= share.begin && done < share.begin + share.count) take(tile);
        done += tile.keys * tile.queries;
      }
    }
  }

  // The last key head that earlier parts begin, or -1.
  Index key_head_before(Index part) const {
    if (part == 0) return -1;
    return (share_of(heads_ * work_of_a_head_, part, parts_).begin - 1) / work_of_a_head_ /
           tiles_.front().group;
  }

 private:
  static QueryTile tile_at(const AttentionInputs& in, Index first) {
    const Span span = in.span(first);
    Index queries = 1;
    while (queries < kQueryTile && first + queries < in.query.rows &&
           in.span(first + queries).start == span.start)
      ++queries;
    const Index position = span.shared + in.own_key(first) - span.start;
    const Index oldest = in.window > 0 ? std::max<Index>(position - in.window + 1, 0) : 0;
    const Index shared = std::max<Index>(span.shared - oldest, 0);
    const Index keys = position + queries - oldest;
    return {first,
            queries,
            keys,
            {0, oldest, shared},
            {shared, span.start + oldest + shared - span.shared, keys - shared},
            in.head_size,
            in.group(),
            cpu_has_fast_bf16_tiles() ? in.precision : Precision::fp32};
  }

  std::span<QueryTile> tiles_;  // of one head
  Index heads_, threads_, work_of_a_head_ = 0, parts_ = 1;
};

}  // namespace loramuon::cpu
