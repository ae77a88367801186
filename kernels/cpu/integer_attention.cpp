// Attention's backward pass, with four of its five GEMMs in 8-bit integers. The queries' gradient
// sums over keys, which fill their groups too badly to gain. The forward pass is not rounded, since
// the later layers would amplify its errors.
#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/integer_attention.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/integer_attention.h"
#include "kernels/cpu/integer_tiles-inl.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {
namespace {

// A tile of scores has a column for each query of each head. They make one group of a sum.
constexpr Index kColumns = IntegerAttention::kColumns;
static_assert(kColumns == kGroup && IntegerAttention::kLargestHead <= kMostGroups * kGroup);

// Head 2 h is head h of all keys, and head 2 h + 1 is that of all values.
RoundedRows* rounded_head(const AttentionInputs& in, std::byte* memory, Index head) {
  return reinterpret_cast<RoundedRows*>(memory) +
         head * ceil_div(in.key.rows, kRowsInATile) * ceil_div(in.head_size, kGroup);
}

// [kColumns, head_size]: the tile's part of x, with a row for each column, and then zeros.
template <class Purpose>
Tensor by_column(const QueryTile& tile, const Tensor& x) {
  const Tensor rows =
      view(thread_scratch<Purpose>(kColumns * tile.head_size), kColumns, tile.head_size);
  const Tensor part = tile.of(x);
  for (Index query = 0; query < part.rows; ++query)
    std::copy_n(part.row(query), part.cols, rows.row(query * tile.heads));
  std::fill(rows.row(tile.columns()), rows.row(kColumns), 0.0F);
  return rows;
}

// [keys, kColumns], with room for a register tile before it.
template <class Purpose>
Tensor score_tile(const QueryTile& tile) {
  float* memory = thread_scratch<Purpose>((kRowsInATile + tile.keys) * kColumns);
  return view(memory + kRowsInATile * kColumns, tile.keys, kColumns);
}

template <class Dots>
const RoundedPanel* rounded_columns(const Tensor& b) {
  const Index groups = ceil_div(b.rows, kGroup);
  auto* right = thread_scratch<QueryTile, RoundedPanel>(ceil_div(b.cols, kIntegerPanel) * groups);
  round_columns<Dots>(right, groups, b);
  return right;
}

// All tiles of `op.out`. Of `op.a` only its K is read, since `left` and `right` hold the values.
template <class Dots>
void multiply_all(const Matmul& op, const RoundedRows* left, const RoundedPanel* right,
                  Lookahead& ahead) {
  for (Index row = 0; row < op.out.rows; row += kRowsInATile, left += ceil_div(op.a.cols, kGroup)) {
    for (Index panel = 0; panel < ceil_div(op.out.cols, kIntegerPanel); ++panel)
      multiply_rounded<Dots>(op, row, panel, left, right, ahead);
  }
}

// scores = scale of_keys of_queries^T, where `left` holds one head of all keys. A run of keys may
// begin inside a register tile, so a few rows before it are written too. The first run goes last.
template <class Dots>
void fill_tile(const QueryTile& tile, const Tensor& scores, const RoundedRows* left,
               const Tensor& of_queries, float scale, Lookahead& ahead) {
  const RoundedPanel* right = rounded_columns<Dots>(of_queries.t());
  for (const KeyRun& run : {tile.own, tile.shared}) {
    if (run.count == 0) continue;
    const Index early = run.row % kRowsInATile;
    const Tensor out = view(scores.row(run.offset - early), early + run.count, kColumns);
    multiply_all<Dots>({out, of_queries, {}, scale},
                       left + run.row / kRowsInATile * ceil_div(tile.head_size, kGroup), right,
                       ahead);
  }
}

// of_keys += scale scores of_queries
template <class Dots>
void add_to_keys(const QueryTile& tile, const Tensor& of_keys, const Tensor& scores,
                 const Tensor& of_queries, float scale, Lookahead& ahead) {
  const RoundedPanel* right = rounded_columns<Dots>(of_queries);
  auto* left = thread_scratch<QueryTile, RoundedRows>(ceil_div(tile.keys, kRowsInATile));
  tile.for_each_run(tile.keys, [&](const KeyRun& run) HWY_ATTR {
    round_rows<Dots>(left, run.in_tile(scores));
    multiply_all<Dots>({run.of(of_keys), scores, of_queries, scale, 1}, left, right, ahead);
  });
}

// Turns scores into weights, but for a factor in each column, which is one over its total.
void exponentiate(const Tensor& scores, const float* logsumexp, float* totals) {
  const Full d;
  const Vector highest = hn::Set(d, 8);  // a rounded score can exceed the logsumexp
  std::fill_n(totals, kColumns, 0.0F);
  for (float* row = scores.data(); row < scores.row(scores.rows); row += kColumns) {
    for (Index j = 0; j < kColumns; j += kLanes) {
      const Vector exponent = hn::Sub(hn::Load(d, row + j), hn::Load(d, logsumexp + j));
      const Vector weight = exp2_nonpositive(d, hn::Min(highest, exponent));
      hn::Store(weight, d, row + j);
      hn::Store(hn::Add(hn::Load(d, totals + j), weight), d, totals + j);
    }
  }
}

// Divides the weights by their totals, and turns their gradient into that of the scores. The mean
// comes from the rounded values, so that each column of the result still sums to zero.
void softmax_backward(const Tensor& gradient, const Tensor& weights, const float* totals) {
  const Full d;
  constexpr Index kVectors = kColumns / kLanes;
  Vector shares[kVectors], means[kVectors];
  for (Vector& mean : means) mean = hn::Zero(d);
  float* const weight = weights.data();
  float* const slope = gradient.data();
  const Index end = weights.size();
  for (Index row = 0; row < end; row += kColumns) {
    for (Index v = 0, i = row; v < kVectors; ++v, i += kLanes)
      means[v] = hn::MulAdd(hn::Load(d, weight + i), hn::Load(d, slope + i), means[v]);
  }
  for (Index v = 0; v < kVectors; ++v) {
    shares[v] = unit_for(hn::Load(d, totals + v * kLanes));
    means[v] = hn::Mul(means[v], shares[v]);
  }
  for (Index row = 0; row < end; row += kColumns) {
    for (Index v = 0, i = row; v < kVectors; ++v, i += kLanes) {
      const Vector share = hn::Mul(hn::Load(d, weight + i), shares[v]);
      hn::Store(share, d, weight + i);
      hn::Store(hn::Mul(share, hn::Sub(hn::Load(d, slope + i), means[v])), d, slope + i);
    }
  }
}

template <class Dots>
void backward_with(const AttendBackward& op, std::byte* rounded, const QueryTile& tile,
                   const Tensor& d_key, const Tensor& d_value) {
  const AttentionInputs& in = op.forward.in;
  const Tensor key = tile.key_head(in.key);
  const Tensor query = by_column<struct Queries>(tile, in.query);
  const Tensor d_out = by_column<struct OutputGradients>(tile, op.d_out);
  const Tensor weights = score_tile<struct Weights>(tile);
  const Tensor d_scores = score_tile<struct ScoreGradient>(tile);
  const Index kv_head = tile.head / tile.group;
  // The next tile's queries were saved long ago, and come from far down the memory.
  QueryTile next = tile;
  next.first += tile.queries;
  next.queries = std::min(kColumns / tile.heads, in.query.rows - next.first);
  Lookahead ahead(next.queries > 0 ? next.of(in.query) : Tensor(), 2 * tile.keys);

  // weights = softmax(scale key query^T)
  HWY_ALIGN float logsumexp[kColumns], totals[kColumns];
  std::fill_n(logsumexp, kColumns, INFINITY);  // so that spare columns get no weight
  const Tensor saved = tile.logsumexp(op.forward);
  for (Index row = 0; row < tile.queries; ++row)
    std::copy_n(saved.row(row), tile.heads, logsumexp + row * tile.heads);
  fill_tile<Dots>(tile, weights, rounded_head(in, rounded, 2 * kv_head), query, kLog2E * in.scale,
                  ahead);
  tile.mask(weights, in.window);
  exponentiate(weights, logsumexp, totals);
  // Some models' scores are too large to round, and then the totals are far from 1.
  if (!std::all_of(totals, totals + tile.columns(), [](float x) { return x > 0.5F && x < 2; })) {
    tile.for_each_run(tile.keys, [&](const KeyRun& run) {
      tiled_matmul({run.in_tile(weights), run.of(key), query.t(), kLog2E * in.scale});
    });
    tile.mask(weights, in.window);
    exponentiate(weights, logsumexp, totals);
  }

  // d_weights = value d_out^T
  fill_tile<Dots>(tile, d_scores, rounded_head(in, rounded, 2 * kv_head + 1), d_out, 1, ahead);
  softmax_backward(d_scores, weights, totals);
  // d_value += weights d_out, d_key += scale d_scores query
  add_to_keys<Dots>(tile, d_value, weights, d_out, 1, ahead);
  add_to_keys<Dots>(tile, d_key, d_scores, query, in.scale, ahead);
  // d_query = scale d_scores^T key, by column at first, where the queries were
  const Tensor d_query = query.first_rows(tile.columns());
  tile.for_each_run(tile.keys, [&](const KeyRun& run) {
    tiled_matmul({d_query, run.in_tile(d_scores).slice_cols(0, d_query.rows).t(), run.of(key),
                  in.scale, run.offset > 0 ? 1.0F : 0.0F, tile.precision});
  });
  const Tensor part = tile.of(op.d_query);
  for (Index row = 0; row < part.rows; ++row)
    std::copy_n(d_query.row(row * tile.heads), part.cols, part.row(row));
}

}  // namespace

std::byte* round_heads(const AttentionInputs& in, Index threads) {
  const Index heads = 2 * in.key.cols / in.head_size;
  const Index groups = ceil_div(in.head_size, kGroup);
  auto* memory = reinterpret_cast<std::byte*>(thread_scratch<AttentionInputs, RoundedRows>(
      heads * ceil_div(in.key.rows, kRowsInATile) * groups));
  auto* round = round_rows<UsualDots>;
  if (has_byte_dots(kLanes)) round = round_rows<NewerDots>;
  parallel_for(heads, in.key.rows * in.head_size, threads, [&](Index begin, Index end) {
    for (Index head = begin; head < end; ++head)
      round(rounded_head(in, memory, head),
            (head % 2 == 0 ? in.key : in.value).slice_cols(head / 2 * in.head_size, in.head_size));
  });
  return memory;
}

void backward_in_integers(const AttendBackward& op, std::byte* rounded, const QueryTile& tile,
                          const Tensor& d_key, const Tensor& d_value) {
  if (has_byte_dots(kLanes)) return backward_with<NewerDots>(op, rounded, tile, d_key, d_value);
  backward_with<UsualDots>(op, rounded, tile, d_key, d_value);
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace loramuon::cpu {

HWY_EXPORT(round_heads);
HWY_EXPORT(backward_in_integers);

IntegerAttention::IntegerAttention(const AttendBackward& op, Index threads)
    : op_(op), rounded_(HWY_DYNAMIC_DISPATCH(round_heads)(op.forward.in, threads)) {}

void IntegerAttention::backward(const QueryTile& tile, const Tensor& d_key,
                                const Tensor& d_value) const {
  HWY_DYNAMIC_DISPATCH(backward_in_integers)(op_, rounded_, tile, d_key, d_value);
}

}  // namespace loramuon::cpu
#endif
