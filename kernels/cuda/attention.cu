// Attention in fp32, for any head size. A block takes 32 rows of one head, eight lanes to a row,
// and walks the tiles of the other side that they meet. No score leaves the block.
#include "kernels/cuda/visibility.cuh"
#include "kernels/scalar_math.h"

namespace loramuon::cuda {
namespace {

constexpr int kTile = 32, kRowTeam = kBlock / kTile, kScoresEach = kTile / kRowTeam;
constexpr int kTileFloats = kTile * (kTile + 1);  // rows of an odd length spread over the banks

// The calling thread's row, in one of the block's tiles.
struct TileRow {
  Index head, first, row, member;

  __device__ TileRow(Index item, Index heads)
      : head(item % heads),
        first(item / heads * kTile),
        row(first + thread_in_block() / kRowTeam),
        member(thread_in_block() % kRowTeam) {}

  __device__ float* scores(int which) const {
    return reinterpret_cast<float*>(block_memory) + Index{which} * kTileFloats +
           (row - first) * (kTile + 1);
  }
};

// One head of the rows of several tensors.
struct Heads {
  Index size;
  bool aligned;

  __device__ float* at(const Tensor& x, Index row, Index head) const {
    return x.row(row) + head * size;
  }

  __device__ float dot(const float* x, const float* y) const {
    float sum = 0;
    for_each_pack<1>(size, aligned, [&](auto pack, Index i) {
      const auto first = pack.load(x + i);
      const auto second = pack.load(y + i);
      for (int k = 0; k < pack.kSize; ++k) sum += first[k] * second[k];
    });
    return sum;
  }

  // The row's team sets out = keep out + weights [kTile] times the rows of `x` from `first` on.
  __device__ void mix(float* out, float keep, const float* weights, const Tensor& x, Index first,
                      Index head) const {
    for_each_pack<kRowTeam>(size, aligned, [&](auto sum, Index i) {
      if (keep != 0) sum = sum.load(out + i);
      for (int k = 0; k < sum.kSize; ++k) sum[k] *= keep;
      for (Index row = first; row < first + kTile && row < x.rows; ++row) {
        const auto term = sum.load(at(x, row, head) + i);
        for (int k = 0; k < sum.kSize; ++k) sum[k] += weights[row - first] * term[k];
      }
      sum.store(out + i);
    });
  }

  // In base 2.
  __device__ float score(const AttentionInputs& in, Index head, Index query, Index key) const {
    if (!sees(in, query, key)) return -INFINITY;
    return kLog2E * in.scale * dot(at(in.query, query, head), at(in.key, key, head / in.group()));
  }
};

// The softmax is kept whole from tile to tile: `out` is the mean over the keys so far.
__global__ void attend_kernel(Attend op, Heads heads) {
  const AttentionInputs& in = op.in;
  for_each_item<kBlock>(ceil_div(in.query.rows, kTile) * in.heads(), [&](Index item) {
    const TileRow own(item, in.heads());
    const Reach reach(in, own.first, kTile);
    float largest = -1e30F;
    float total = 0;
    for (Index key = 0; key < in.key.rows; key += kTile) {
      if (!reach.meets(key, kTile)) continue;
      float scores[kScoresEach];
      float peak = largest;
      for (Index j = 0; j < kScoresEach; ++j) {
        scores[j] = heads.score(in, own.head, own.row, key + own.member + j * kRowTeam);
        peak = fmaxf(peak, scores[j]);
      }
      peak = warp_reduce<kRowTeam>(peak, Maximum());
      float added = 0;
      for (float& score : scores) added += score = exp2f(score - peak);
      const float kept = total * exp2f(largest - peak);
      total = kept + warp_reduce<kRowTeam>(added);
      largest = peak;
      const float share = total == 0 ? 0 : 1 / total;
      for (Index j = 0; j < kScoresEach; ++j)
        own.scores(0)[own.member + j * kRowTeam] = scores[j] * share;
      __syncthreads();
      if (own.row < in.query.rows) {
        heads.mix(heads.at(op.out, own.row, own.head), kept * share, own.scores(0), in.value, key,
                  own.head / in.group());
      }
      __syncthreads();
    }
    if (own.row < in.query.rows && own.member == 0)
      op.log_sums.row(own.row)[own.head] = largest + log2f(total);
  });
}

struct Slope {
  float weight, d_product;  // the latter of query . key
};

// `mean` is the query's d_out . out.
__device__ Slope slope_of(const AttendBackward& op, const Heads& heads, Index head, Index query,
                          Index key, float mean) {
  const AttentionInputs& in = op.forward.in;
  if (!sees(in, query, key)) return {0, 0};
  const float weight =
      exp2f(heads.score(in, head, query, key) - op.forward.log_sums.row(query)[head]);
  const float d_weight =
      heads.dot(heads.at(op.d_out, query, head), heads.at(in.value, key, head / in.group()));
  return {weight, in.scale * weight * (d_weight - mean)};
}

// Also leaves `means` [queries, heads] for the next kernel.
__global__ void query_gradient_kernel(AttendBackward op, Heads heads, Tensor means) {
  const AttentionInputs& in = op.forward.in;
  for_each_item<kBlock>(ceil_div(in.query.rows, kTile) * in.heads(), [&](Index item) {
    const TileRow own(item, in.heads());
    const Reach reach(in, own.first, kTile);
    const bool exists = own.row < in.query.rows;
    const float mean = exists ? heads.dot(heads.at(op.d_out, own.row, own.head),
                                          heads.at(op.forward.out, own.row, own.head))
                              : 0;
    if (exists && own.member == 0) means.row(own.row)[own.head] = mean;
    float keep = 0;
    for (Index key = 0; key < in.key.rows; key += kTile) {
      if (!reach.meets(key, kTile)) continue;
      for (Index j = own.member; j < kTile; j += kRowTeam)
        own.scores(0)[j] = slope_of(op, heads, own.head, own.row, key + j, mean).d_product;
      __syncthreads();
      if (exists)
        heads.mix(heads.at(op.d_query, own.row, own.head), keep, own.scores(0), in.key, key,
                  own.head / in.group());
      keep = 1;
      __syncthreads();
    }
  });
}

__global__ void key_gradient_kernel(AttendBackward op, Heads heads, Tensor means) {
  const AttentionInputs& in = op.forward.in;
  const Index key_heads = in.heads() / in.group();
  for_each_item<kBlock>(ceil_div(in.key.rows, kTile) * key_heads, [&](Index item) {
    const TileRow own(item, key_heads);
    const bool exists = own.row < in.key.rows;
    float* d_key = heads.at(op.d_key, own.row, own.head);
    float* d_value = heads.at(op.d_value, own.row, own.head);
    for_each_pack<kRowTeam>(exists ? heads.size : 0, heads.aligned, [&](auto zeros, Index i) {
      zeros.store(d_key + i);
      zeros.store(d_value + i);
    });
    for (Index first = 0; first < in.query.rows; first += kTile) {
      if (!Reach(in, first, kTile).meets(own.first, kTile)) continue;
      for (Index head = own.head * in.group(); head < (own.head + 1) * in.group(); ++head) {
        for (Index j = own.member; j < kTile && first + j < in.query.rows; j += kRowTeam) {
          const Slope slope =
              slope_of(op, heads, head, first + j, own.row, means.row(first + j)[head]);
          own.scores(0)[j] = slope.weight;
          own.scores(1)[j] = slope.d_product;
        }
        __syncthreads();
        if (exists) {
          heads.mix(d_value, 1, own.scores(0), op.d_out, first, head);
          heads.mix(d_key, 1, own.scores(1), in.query, first, head);
        }
        __syncthreads();
      }
    }
  });
}

Grid grid_over(const Tensor& x, Index head_size) {
  return {ceil_div(x.rows, kTile) * (x.cols / head_size), sizeof(float) * 2 * kTileFloats};
}

Heads heads_of(const Attend& op, std::initializer_list<Tensor> others) {
  const AttentionInputs& in = op.in;
  return {in.head_size, in.head_size % 4 == 0 &&
                            rows_aligned({op.out, in.query, in.key, in.value}) &&
                            rows_aligned(others)};
}

}  // namespace

void run(const Attend& op, Context& context) {
  launch(context, attend_kernel, grid_over(op.out, op.in.head_size), op, heads_of(op, {}));
}

void run(const AttendBackward& op, Context& context) {
  const Heads heads = heads_of(op.forward, {op.d_query, op.d_key, op.d_value, op.d_out});
  const Tensor means = Tensor::dense(context.workspace, 1, op.d_out.rows, op.forward.in.heads());
  if (means.bytes() > context.workspace_bytes) fail_workspace("attention");
  launch(context, query_gradient_kernel, grid_over(op.d_query, heads.size), op, heads, means);
  launch(context, key_gradient_kernel, grid_over(op.d_key, heads.size), op, heads, means);
}

}  // namespace loramuon::cuda
