// The plain path of attention: sums in fp32, for any head size and GPU. A block takes 32 rows of
// one head, eight lanes to a row, and walks the tiles of the other side that they meet.

#include "kernels/cuda/attention.cuh"
#include "kernels/scalar_math.h"

namespace loramuon::cuda {
namespace {

constexpr int kTile = 32, kRowTeam = kBlock / kTile, kScoresEach = kTile / kRowTeam;
constexpr int kTileFloats = kTile * (kTile + 1);  // rows of an odd length spread over the banks
// The columns of a head whose sums a team holds in registers. A wider head takes several walks.
constexpr int kPacksEach = 2, kColumnsAtATime = kPacksEach * kPack * kRowTeam;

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

  __device__ Values at(const Tensor& x, Index row, Index head) const {
    return Values(x, 0, row) + head * size;
  }

  __device__ float dot(Values x, Values y) const {
    float sum = 0;
    for_each_pack<1>(size, aligned, [&](auto pack, Index i) {
      const auto first = pack.load(x + i);
      const auto second = pack.load(y + i);
      for (int k = 0; k < pack.kSize; ++k) sum += first[k] * second[k];
    });
    return sum;
  }

  // In base 2.
  __device__ float score(const AttentionInputs& in, Index head, Index query, Index key) const {
    if (!Sight(in, query).sees(key)) return -INFINITY;
    return kLog2E * in.scale * dot(at(in.query, query, head), at(in.key, key, head / in.group()));
  }
};

// A thread's part of a weighted sum of one head's rows, from column `start` on.
class RowSum {
 public:
  __device__ RowSum(const Heads& heads, Index start)
      : heads_(heads), start_(start + thread_in_block() % kRowTeam * kPack) {}

  __device__ void scale(float factor) {
    for_each([&](Pack<kPack>& sum, Index /*column*/) {
      for (float& value : sum.values) value *= factor;
    });
  }
  // `weights` [kTile] times the rows of `x` from `first` on.
  __device__ void add(const float* weights, const Tensor& x, Index first, Index head) {
    for (Index row = first; row < first + kTile && row < x.rows; ++row) {
      const float weight = weights[row - first];
      if (weight == 0) continue;
      for_each([&](Pack<kPack>& sum, Index column) {
        const Values from = heads_.at(x, row, head) + column;
        const auto term = heads_.aligned ? Pack<kPack>::load(from) : Pack<kPack>{};
        for (int k = 0; k < kPack; ++k)
          sum[k] += weight * (is_loose(column + k) ? (from + k).get() : term[k]);
      });
    }
  }
  __device__ void store(const Tensor& x, Index row, Index head) {
    if (row >= x.rows) return;
    for_each([&](const Pack<kPack>& sum, Index column) {
      const Values to = heads_.at(x, row, head) + column;
      if (heads_.aligned) sum.store(to);
      for (int k = 0; k < kPack; ++k) {
        if (is_loose(column + k)) (to + k).set(sum[k]);
      }
    });
  }

 private:
  __device__ bool is_loose(Index column) const { return !heads_.aligned && column < heads_.size; }
  template <class Body>
  __device__ void for_each(const Body& body) {
    for (int i = 0; i < kPacksEach; ++i) {
      if (const Index column = start_ + Index{i} * kPack * kRowTeam; column < heads_.size)
        body(sums_[i], column);
    }
  }

  Heads heads_;
  Index start_;
  Pack<kPack> sums_[kPacksEach] = {};
};

// Calls body(the thread's row, a first column) for each tile of rows, head and band of columns.
template <class Body>
__device__ void for_each_tile(const Tensor& x, const Heads& heads, const Body& body) {
  for_each_item<kBlock>(ceil_div(x.rows, kTile) * (x.cols / heads.size), [&](Index item) {
    for (Index start = 0; start < heads.size; start += kColumnsAtATime)
      body(TileRow(item, x.cols / heads.size), start);
  });
}

__global__ void __launch_bounds__(kBlock, 1) attend_kernel(Attend op, Heads heads) {
  const AttentionInputs& in = op.in;
  for_each_tile(op.out, heads, [&](const TileRow& own, Index start) {
    RunningSoftmax softmax;
    RowSum out(heads, start);
    for_each_key_tile(in, own.first, kTile, kTile, [&](Index key) {
      float scores[kScoresEach];
      for (Index j = 0; j < kScoresEach; ++j)
        scores[j] = heads.score(in, own.head, own.row, key + own.member + j * kRowTeam);
      out.scale(softmax.add<kRowTeam>(scores));
      for (Index j = 0; j < kScoresEach; ++j) own.scores(0)[own.member + j * kRowTeam] = scores[j];
      __syncthreads();
      out.add(own.scores(0), in.value, key, own.head / in.group());
      __syncthreads();
    });
    out.scale(1 / softmax.total);
    out.store(op.out, own.row, own.head);
    if (own.row < in.query.rows && own.member == 0)
      op.logsumexp.row(own.row)[own.head] = softmax.logsumexp();
  });
}

struct Slope {
  float weight, d_product;  // the latter of query . key
};

__device__ Slope slope_of(const AttendBackward& op, const Heads& heads, Index head, Index query,
                          Index key, float mean) {
  const AttentionInputs& in = op.forward.in;
  if (!Sight(in, query).sees(key)) return {0, 0};
  const float weight =
      exp2f(heads.score(in, head, query, key) - op.forward.logsumexp.row(query)[head]);
  const float d_weight =
      heads.dot(heads.at(op.d_out, query, head), heads.at(in.value, key, head / in.group()));
  return {weight, in.scale * weight * (d_weight - mean)};
}

__global__ void __launch_bounds__(kBlock, 1)
    query_gradient_kernel(AttendBackward op, Heads heads, Tensor means) {
  const AttentionInputs& in = op.forward.in;
  for_each_tile(op.d_query, heads, [&](const TileRow& own, Index start) {
    const bool exists = own.row < in.query.rows;
    const float mean = exists ? heads.dot(heads.at(op.d_out, own.row, own.head),
                                          heads.at(op.forward.out, own.row, own.head))
                              : 0;
    if (exists && own.member == 0) means.row(own.row)[own.head] = mean;
    RowSum d_query(heads, start);
    for_each_key_tile(in, own.first, kTile, kTile, [&](Index key) {
      for (Index j = own.member; j < kTile; j += kRowTeam)
        own.scores(0)[j] = slope_of(op, heads, own.head, own.row, key + j, mean).d_product;
      __syncthreads();
      d_query.add(own.scores(0), in.key, key, own.head / in.group());
      __syncthreads();
    });
    d_query.store(op.d_query, own.row, own.head);
  });
}

__global__ void __launch_bounds__(kBlock, 1)
    key_gradient_kernel(AttendBackward op, Heads heads, Tensor means) {
  const AttentionInputs& in = op.forward.in;
  for_each_tile(op.d_key, heads, [&](const TileRow& own, Index start) {
    RowSum d_key(heads, start);
    RowSum d_value(heads, start);
    for_each_query_tile(in, own.head, own.first, kTile, kTile, [&](Index first, Index head) {
      for (Index j = own.member; j < kTile && first + j < in.query.rows; j += kRowTeam) {
        const Slope slope =
            slope_of(op, heads, head, first + j, own.row, means.row(first + j)[head]);
        own.scores(0)[j] = slope.weight;
        own.scores(1)[j] = slope.d_product;
      }
      __syncthreads();
      d_value.add(own.scores(0), op.d_out, first, head);
      d_key.add(own.scores(1), in.query, first, head);
      __syncthreads();
    });
    d_key.store(op.d_key, own.row, own.head);
    d_value.store(op.d_value, own.row, own.head);
  });
}

Grid grid_over(const Tensor& x, Index head_size) {
  return {tiles_over(x, head_size, kTile), sizeof(float) * 2 * kTileFloats};
}

Heads heads_of(const Attend& op, std::initializer_list<Tensor> others) {
  const AttentionInputs& in = op.in;
  return {in.head_size, in.head_size % kPack == 0 &&
                            rows_aligned({op.out, in.query, in.key, in.value}) &&
                            rows_aligned(others)};
}

}  // namespace

void run(const Attend& op, Context& context) {
  if (try_fused(op, context)) return;
  launch(context, attend_kernel, grid_over(op.out, op.in.head_size), forward_traffic(op), op,
         heads_of(op, {}));
}

void run(const AttendBackward& op, Context& context) {
  const Tensor means = Tensor::dense(context.workspace, 1, op.d_out.rows, op.forward.in.heads());
  if (means.bytes() > context.workspace_bytes) fail_workspace("attention");
  if (try_fused(op, means, context)) return;
  const Heads heads = heads_of(op.forward, {op.d_query, op.d_key, op.d_value, op.d_out});
  launch(context, query_gradient_kernel, grid_over(op.d_query, heads.size),
         query_traffic(op, means), op, heads, means);
  launch(context, key_gradient_kernel, grid_over(op.d_key, heads.size), key_traffic(op, means), op,
         heads, means);
}

}  // namespace loramuon::cuda
