// Attention in bf16 on tensor cores: one kernel forward, and two backward so that no sum needs an
// atomic. No score leaves the block, and tiles that are all masked are skipped.

#include "kernels/cuda/attention.cuh"
#include "kernels/cuda/tensor_tiles.cuh"
#include "kernels/scalar_math.h"

namespace loramuon::cuda {
namespace {

// A block's own rows stay in shared memory, and tiles of the other side pass them.
template <int kHead>
constexpr int kOwnRows = kHead > 128 ? 32 : 64;
constexpr int kPassingRows = 32;

template <int kHead, int kQueries, int kKeys>
struct ForwardTiles {
  Tile<BFloat16, kQueries, kHead> query;
  Tile<BFloat16, kKeys, kHead> key, value;
  Tile<float, kQueries, kKeys> products;
  Tile<BFloat16, kQueries, kKeys> weights;
};

template <int kHead, int kQueries, int kKeys>
struct BackwardTiles : ForwardTiles<kHead, kQueries, kKeys> {
  Tile<BFloat16, kQueries, kHead> d_out;
  Tile<float, kQueries, kKeys> d_weights;
  Tile<BFloat16, kQueries, kKeys> d_products;
};

template <int kHead>
using AttendTiles = ForwardTiles<kHead, kOwnRows<kHead>, kPassingRows>;
template <int kHead>
using QueryTiles = BackwardTiles<kHead, kOwnRows<kHead>, kPassingRows>;
template <int kHead>
using KeyTiles = BackwardTiles<kHead, kPassingRows, kOwnRows<kHead>>;

#ifdef LORAMUON_HAS_TENSOR_CORES

// The calling thread's query in a tile of them, and its kCount of that query's scores.
template <class Tiles>
struct ScoreRow {
  static constexpr int kTeam = kBlock / decltype(Tiles::products)::kRows;
  static constexpr int kCount = decltype(Tiles::products)::kCols / kTeam;

  int row = static_cast<int>(thread_in_block()) / kTeam;
  int member = static_cast<int>(thread_in_block()) % kTeam;
  Index query;
  bool exists;
  Sight sight;
  float scale;

  __device__ ScoreRow(const AttentionInputs& in, Index first)
      : query(first + row), exists(query < in.query.rows), sight(in, query), scale(in.scale) {}
  __device__ int column(int j) const { return j * kTeam + member; }
  // In base 2.
  __device__ float score(const Tiles& tiles, Index first_key, int j) const {
    return sight.sees(first_key + column(j))
               ? kLog2E * scale * tiles.products.values[row][column(j)]
               : -INFINITY;
  }
  __device__ float own_in(const Tensor& by_head, Index head) const {
    return exists ? by_head.row(query)[head] : 0;
  }
};

// Calls body(first row, head) for each tile of `x`. The late rows see the most keys, and so go
// first.
template <int kHead, class Body>
__device__ void for_each_own_tile(const Tensor& x, bool last_first, const Body& body) {
  const Index heads = x.cols / kHead;
  const Index tiles = ceil_div(x.rows, kOwnRows<kHead>);
  for_each_item<kBlock>(tiles * heads, [&](Index item) {
    body((last_first ? tiles - 1 - item / heads : item / heads) * kOwnRows<kHead>, item % heads);
    __syncthreads();
  });
}

// The first walk finds each softmax's denominator. The second can then add whole weights, and never
// has to rescale a fragment, whose rows it could not tell apart.
template <int kHead>
__device__ void attend(const Attend& op) {
  using Tiles = AttendTiles<kHead>;
  auto& tiles = *reinterpret_cast<Tiles*>(block_memory);
  const AttentionInputs& in = op.in;
  for_each_own_tile<kHead>(op.out, true, [&](Index first, Index head) {
    const ScoreRow<Tiles> own(in, first);
    const auto make_products = [&](Index key) {
      load_tile(tiles.key, in.key, key, head / in.group());
      __syncthreads();
      multiply_tiles(tiles.products, tiles.query, tiles.key);
      __syncthreads();
    };
    load_tile(tiles.query, in.query, first, head);
    RunningSoftmax softmax;
    for_each_key_tile(in, first, kOwnRows<kHead>, kPassingRows, [&](Index key) {
      make_products(key);
      float scores[ScoreRow<Tiles>::kCount];
      for (int j = 0; j < ScoreRow<Tiles>::kCount; ++j) scores[j] = own.score(tiles, key, j);
      softmax.add<ScoreRow<Tiles>::kTeam>(scores);
    });
    const float log_sum = own.exists ? softmax.logsumexp() : 0;
    if (own.exists && own.member == 0) op.logsumexp.row(own.query)[head] = log_sum;

    TileSum<kOwnRows<kHead>, kHead> out;
    for_each_key_tile(in, first, kOwnRows<kHead>, kPassingRows, [&](Index key) {
      make_products(key);
      load_tile(tiles.value, in.value, key, head / in.group());
      for (int j = 0; j < ScoreRow<Tiles>::kCount; ++j)
        tiles.weights.values[own.row][own.column(j)] =
            BFloat16::from(exp2f(own.score(tiles, key, j) - log_sum));
      __syncthreads();
      out.template add<false>(tiles.weights, tiles.value);
    });
    __syncthreads();
    out.store(op.out, first, head);
  });
}

// From the four tiles that are being loaded, to the weights and the gradient of the products.
template <class Tiles>
__device__ void make_slopes(Tiles& tiles, const ScoreRow<Tiles>& own, Index first_key,
                            float log_sum, float mean) {
  __syncthreads();
  multiply_tiles(tiles.products, tiles.query, tiles.key);
  multiply_tiles(tiles.d_weights, tiles.d_out, tiles.value);
  __syncthreads();
  for (int j = 0; j < ScoreRow<Tiles>::kCount; ++j) {
    const int column = own.column(j);
    const float weight = exp2f(own.score(tiles, first_key, j) - log_sum);
    tiles.weights.values[own.row][column] = BFloat16::from(weight);
    tiles.d_products.values[own.row][column] =
        BFloat16::from(own.scale * weight * (tiles.d_weights.values[own.row][column] - mean));
  }
  __syncthreads();
}

template <int kHead>
__device__ void query_gradient(const AttendBackward& op, const Tensor& means) {
  using Tiles = QueryTiles<kHead>;
  auto& tiles = *reinterpret_cast<Tiles*>(block_memory);
  const AttentionInputs& in = op.forward.in;
  for_each_own_tile<kHead>(op.d_query, true, [&](Index first, Index head) {
    const ScoreRow<Tiles> own(in, first);
    float mean = 0;
    for_each_pack<ScoreRow<Tiles>::kTeam>(own.exists ? kHead : 0, true, [&](auto out, Index i) {
      const auto d_out = out.load(Values(op.d_out, 0, own.query) + (head * kHead + i));
      out = out.load(Values(op.forward.out, 0, own.query) + (head * kHead + i));
      for (int k = 0; k < out.kSize; ++k) mean += d_out[k] * out[k];
    });
    mean = warp_reduce<ScoreRow<Tiles>::kTeam>(mean);
    if (own.exists && own.member == 0) means.row(own.query)[head] = mean;
    const float log_sum = own.own_in(op.forward.logsumexp, head);

    load_tile(tiles.query, in.query, first, head);
    load_tile(tiles.d_out, op.d_out, first, head);
    TileSum<kOwnRows<kHead>, kHead> d_query;
    for_each_key_tile(in, first, kOwnRows<kHead>, kPassingRows, [&](Index key) {
      load_tile(tiles.key, in.key, key, head / in.group());
      load_tile(tiles.value, in.value, key, head / in.group());
      make_slopes(tiles, own, key, log_sum, mean);
      d_query.template add<false>(tiles.d_products, tiles.key);
      __syncthreads();
    });
    d_query.store(op.d_query, first, head);
  });
}

template <int kHead>
__device__ void key_gradient(const AttendBackward& op, const Tensor& means) {
  using Tiles = KeyTiles<kHead>;
  auto& tiles = *reinterpret_cast<Tiles*>(block_memory);
  const AttentionInputs& in = op.forward.in;
  for_each_own_tile<kHead>(op.d_key, false, [&](Index first_key, Index key_head) {
    load_tile(tiles.key, in.key, first_key, key_head);
    load_tile(tiles.value, in.value, first_key, key_head);
    TileSum<kOwnRows<kHead>, kHead> d_key;
    TileSum<kOwnRows<kHead>, kHead> d_value;
    for_each_query_tile(in, key_head, first_key, kOwnRows<kHead>, kPassingRows,
                        [&](Index first, Index head) {
                          const ScoreRow<Tiles> own(in, first);
                          load_tile(tiles.query, in.query, first, head);
                          load_tile(tiles.d_out, op.d_out, first, head);
                          make_slopes(tiles, own, first_key, own.own_in(op.forward.logsumexp, head),
                                      own.own_in(means, head));
                          d_value.template add<true>(tiles.weights, tiles.d_out);
                          d_key.template add<true>(tiles.d_products, tiles.query);
                          __syncthreads();
                        });
    __syncthreads();  // no query may have seen these keys
    d_key.store(op.d_key, first_key, key_head);
    d_value.store(op.d_value, first_key, key_head);
  });
}

#else  // An older GPU never launches them.

template <int kHead>
__device__ void attend(const Attend& /*op*/) {}
template <int kHead>
__device__ void query_gradient(const AttendBackward& /*op*/, const Tensor& /*means*/) {}
template <int kHead>
__device__ void key_gradient(const AttendBackward& /*op*/, const Tensor& /*means*/) {}

#endif

template <int kHead>
__global__ void __launch_bounds__(kBlock, 1) fused_attend_kernel(Attend op) {
  attend<kHead>(op);
}
template <int kHead>
__global__ void __launch_bounds__(kBlock, 1) fused_query_kernel(AttendBackward op, Tensor means) {
  query_gradient<kHead>(op, means);
}
template <int kHead>
__global__ void __launch_bounds__(kBlock, 1) fused_key_kernel(AttendBackward op, Tensor means) {
  key_gradient<kHead>(op, means);
}

bool suits(std::initializer_list<Tensor> tensors) {
  return rows_aligned(tensors) && std::all_of(tensors.begin(), tensors.end(), [](const Tensor& x) {
           return x.dtype == DType::bf16;
         });
}

// Calls body(a constant that holds the head's size), if the fused kernels serve this operation.
template <std::size_t kIndex = 0, class Body>
bool with_head_size(const Attend& op, const Context& context, const Body& body) {
  if constexpr (kIndex < kFusedHeadSizes.size()) {
    if (op.in.head_size != kFusedHeadSizes[kIndex])
      return with_head_size<kIndex + 1>(op, context, body);
    if (context.has_fused_attention && suits({op.out, op.in.query, op.in.key, op.in.value})) {
      body(std::integral_constant<int, kFusedHeadSizes[kIndex]>());
      return true;
    }
  }
  return false;
}

}  // namespace

bool try_fused(const Attend& op, Context& context) {
  return with_head_size(op, context, [&](auto size) {
    constexpr int kHead = decltype(size)::value;
    launch(context, fused_attend_kernel<kHead>,
           {tiles_over(op.out, kHead, kOwnRows<kHead>), sizeof(AttendTiles<kHead>)},
           forward_traffic(op), op);
  });
}

bool try_fused(const AttendBackward& op, const Tensor& means, Context& context) {
  if (!suits({op.d_query, op.d_key, op.d_value, op.d_out})) return false;
  return with_head_size(op.forward, context, [&](auto size) {
    constexpr int kHead = decltype(size)::value;
    launch(context, fused_query_kernel<kHead>,
           {tiles_over(op.d_query, kHead, kOwnRows<kHead>), sizeof(QueryTiles<kHead>)},
           query_traffic(op, means), op, means);
    launch(context, fused_key_kernel<kHead>,
           {tiles_over(op.d_key, kHead, kOwnRows<kHead>), sizeof(KeyTiles<kHead>)},
           key_traffic(op, means), op, means);
  });
}

}  // namespace loramuon::cuda
