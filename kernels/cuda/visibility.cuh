// Which keys a query sees, and which tiles of the scores are all masked.
#pragma once

#include "kernels/cuda/launch.cuh"

namespace loramuon::cuda {

// Rows count from the first query and from the first key. Those past the end see nothing.
__device__ inline bool sees(const AttentionInputs& in, Index query, Index key) {
  if (query >= in.query.rows) return false;
  const Span span = in.span(query);
  const Index own = in.first_query() + query;
  if (key > own || (key >= span.shared && key < span.start)) return false;
  const Index distance = own - key - (key < span.shared ? span.start - span.shared : 0);
  return in.window == 0 || distance < in.window;
}

// What any of `count` queries may see: keys below `shared`, and those from `oldest` to `newest`.
struct Reach {
  Index shared, oldest, newest;

  // The whole warp must call.
  __device__ Reach(const AttentionInputs& in, Index first, Index count) {
    const Index end = first + count < in.query.rows ? first + count : in.query.rows;
    int most = 0;
    for (Index query = first + lane_in_warp(); query < end; query += kWarp) {
      const Span span = in.span(query);
      const bool is_near = in.window == 0 || in.first_query() + query - span.start + 1 < in.window;
      most = Maximum()(most, is_near ? span.shared : 0);
    }
    shared = warp_reduce(most, Maximum());
    oldest = in.span(first).start;
    if (in.window > 0) oldest = Maximum()(oldest, in.first_query() + first - in.window + 1);
    newest = in.first_query() + end - 1;
  }

  __device__ bool meets(Index first_key, Index count) const {
    return first_key <= newest && (first_key < shared || first_key + count > oldest);
  }
};

}  // namespace loramuon::cuda
