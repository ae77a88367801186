// What both forms of attention share: which keys a query sees, and which tiles are all masked.
#pragma once

#include "kernels/cuda/pack.cuh"

namespace loramuon::cuda {

// Rows count from the first query and from the first key. Those past the end see nothing.
struct Sight {
  Span span{0, 0};
  Index own = -1, window;

  __device__ Sight(const AttentionInputs& in, Index query) : window(in.window) {
    if (query >= in.query.rows) return;
    span = in.span(query);
    own = in.own_key(query);
  }
  __device__ bool sees(Index key) const {
    if (key > own || (key >= span.shared && key < span.start)) return false;
    const Index distance = own - key - (key < span.shared ? span.start - span.shared : 0);
    return window == 0 || distance < window;
  }
};

// What any of `count` queries may see: keys below `shared`, and those from `oldest` to `newest`.
struct Reach {
  Index shared, oldest, newest;

  // The whole warp must call.
  __device__ Reach(const AttentionInputs& in, Index first, Index count) {
    const Index end = first + count < in.query.rows ? first + count : in.query.rows;
    int most = 0;
    for (Index query = first + lane_in_warp(); query < end; query += kWarp) {
      const Span span = in.span(query);
      const bool is_near = in.window == 0 || in.own_key(query) - span.start + 1 < in.window;
      most = Maximum()(most, is_near ? span.shared : 0);
    }
    shared = warp_reduce(most, Maximum());
    oldest = in.span(first).start;
    if (in.window > 0) oldest = Maximum()(oldest, in.own_key(first) - in.window + 1);
    newest = in.own_key(end - 1);
  }

  __device__ bool meets(Index first_key, Index count) const {
    return first_key <= newest && (first_key < shared || first_key + count > oldest);
  }
};

// Calls body(first) for each tile of `count` keys that some of the queries see.
template <class Body>
__device__ void for_each_key_tile(const AttentionInputs& in, Index first_query, Index queries,
                                  Index count, const Body& body) {
  const Reach reach(in, first_query, queries);
  for (Index first = 0; first <= reach.newest; first += count) {
    if (reach.meets(first, count)) body(first);
  }
}

// Calls body(first, head) for each tile of `count` queries, and each head, that sees some of the
// keys.
template <class Body>
__device__ void for_each_query_tile(const AttentionInputs& in, Index key_head, Index first_key,
                                    Index keys, Index count, const Body& body) {
  for (Index first = Maximum()(first_key - in.first_query(), Index{0}) / count * count;
       first < in.query.rows; first += count) {
    if (!Reach(in, first, count).meets(first_key, keys)) continue;
    for (Index head = key_head * in.group(); head < (key_head + 1) * in.group(); ++head)
      body(first, head);
  }
}

// The peak and the sum of a softmax in base 2, over the scores so far.
struct RunningSoftmax {
  float largest = -1e30F, total = 0;

  // A team of lanes brings a row's next scores, which become weights. Returns what the earlier
  // weights shrink by.
  template <int kTeam, int kCount>
  __device__ float add(float (&scores)[kCount]) {
    float peak = largest;
    for (const float score : scores) peak = fmaxf(peak, score);
    peak = warp_reduce<kTeam>(peak, Maximum());
    float added = 0;
    for (float& score : scores) added += score = exp2f(score - peak);
    const float shrink = exp2f(largest - peak);
    total = total * shrink + warp_reduce<kTeam>(added);
    largest = peak;
    return shrink;
  }
  __device__ float logsumexp() const { return largest + log2f(total); }
};

inline Traffic forward_traffic(const Attend& op) {
  return {{op.in.query, op.in.key, op.in.value, op.in.spans, op.in.key_rows},
          {op.out, op.logsumexp}};
}
// `means` is [queries, heads], each query's d_out . out. The first kernel leaves it for the second.
inline Traffic query_traffic(const AttendBackward& op, const Tensor& means) {
  const AttentionInputs& in = op.forward.in;
  return {{in.query, in.key, in.value, in.spans, op.forward.logsumexp, op.d_out, op.forward.out},
          {op.d_query, means}};
}
inline Traffic key_traffic(const AttendBackward& op, const Tensor& means) {
  const AttentionInputs& in = op.forward.in;
  return {{in.query, in.key, in.value, in.spans, op.forward.logsumexp, op.d_out, means},
          {op.d_key, op.d_value}};
}

inline Index tiles_over(const Tensor& x, Index head_size, Index rows) {
  return ceil_div(x.rows, rows) * (x.cols / head_size);
}

}  // namespace loramuon::cuda
