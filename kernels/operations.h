// The device operations. Each backend has one `run` overload for each struct here.
// Tensors are fp32 unless noted. Activations are [1, rows, cols] with a row per token, and on a GPU
// may be bf16. Statistics, gains and the optimizer's tensors never are.
#pragma once

#include <variant>

#include "kernels/tensor.h"

namespace loramuon {

// How a GEMM rounds its inputs. Sums are fp32. Only the CPU has the last two, for a row-major `a`.
// `sparse` rounds most small values of `a` to zero, and needs a row-major `b` too.
enum class Precision : std::uint8_t { fp32, tf32, bf16, int8, sparse };

// ---- Stacks of matrices, in any orientation ----

struct AdapterGemms;

// GEMM: out = alpha a b + beta out. `b` may be of any type. With beta = 0, `out` is not read.
struct Matmul {
  static constexpr const char* kName = "matmul";
  Tensor out, a, b;
  float alpha = 1, beta = 0;
  Precision precision = Precision::fp32;
  bool b_is_packed = false;                // b is what `pack_int8` wrote, which only a CPU reads
  const AdapterGemms* adapters = nullptr;  // only beside a packed b
};

// The GEMMs of experts. Group g has the tokens from offsets[g] up to offsets[g + 1], and matrix g
// of the one operand that is a stack. The offsets are data, so a GPU's graph replays with any
// routing.
struct GroupedMatmul {
  static constexpr const char* kName = "grouped_matmul";
  Matmul gemm;
  Tensor offsets;  // i32 [groups + 1, 1]

  LORAMUON_SHARED Index groups() const { return offsets.rows - 1; }
  LORAMUON_SHARED Share tokens(Index group) const {
    const std::int32_t* bounds = offsets.data<std::int32_t>() + group;
    return {bounds[0], bounds[1] - bounds[0]};
  }
  // Whether out[g] += alpha a[:, tokens] b[tokens], which is a weight's gradient.
  // Otherwise out[tokens] = alpha a[tokens] b[g] + beta out[tokens].
  LORAMUON_SHARED bool sums_over_tokens() const { return gemm.out.batch > 1; }
};

// out = alpha x + beta y + diagonal I. `x` and `y` may be absent, or be `out` itself.
struct Combine {
  static constexpr const char* kName = "combine";
  Tensor out;
  Scalar alpha;
  Tensor x;
  Scalar beta;
  Tensor y;
  Scalar diagonal;

  // Every backend can copy bf16, for the sake of a KV cache.
  bool copies_bf16() const {
    return x && !y && out.dtype == DType::bf16 && x.dtype == DType::bf16 && out.same_shape(x) &&
           out.batch == 1 && !out.column_major() && !x.column_major() && alpha.constant == 1 &&
           alpha.values == nullptr && diagonal.constant == 0;
  }
};

// Defined in scalar_math.h.
enum class Function : std::uint8_t {
  product,
  reciprocal,
  bounded_square,
  square_root,
  inverse_sqrt,
  at_least,
  clip_factor,
  floored_minimum,
  quadratic_root,
  levelling_factor,
  ratio_power
};

// out = function(x, y, parameter), element by element.
struct Map {
  static constexpr const char* kName = "map";
  Tensor out;
  Function function;
  Tensor x, y;
  Scalar parameter;
};

enum class Reduction : std::uint8_t { sum, maximum, norm };

// out [batch, 1, 1] = the reduction of each contiguous matrix, in double so that no norm overflows.
struct Reduce {
  static constexpr const char* kName = "reduce";
  Tensor out;
  Reduction reduction;
  Tensor x;
};

// Updates Adam's moments and replaces the gradient by the step. All contiguous, in one orientation.
struct AdamStep {
  static constexpr const char* kName = "adam_step";
  Tensor gradient, first_moment, second_moment;
  float beta1, beta2, epsilon;
  Scalar step_size;          // -lr / (1 - beta1^t)
  Scalar second_correction;  // 1 / (1 - beta2^t)
};

// x [m, k] = q r with r^T r = x^T x + damping I, and r upper triangular with a diagonal >= 0.
// `q` has orthonormal columns when `x` has full rank and damping is 0.
struct ThinQr {
  static constexpr const char* kName = "thin_qr";
  Tensor q, r, x;
  float damping = 0;
};

// x = x r^-1, or x r^-T, for upper triangular r. A negligible pivot gives a zero column.
struct SolveTriangular {
  static constexpr const char* kName = "solve_triangular";
  Tensor x, r;
  bool transposed = false;
};

// out [batch, 1, k] = the eigenvalues of symmetric x, ascending. Destroys x.
struct Eigenvalues {
  static constexpr const char* kName = "eigenvalues";
  Tensor out, x;
};

// ---- Rows of activations. Those of norms and column sums may be a stack ----

// out[i] = table[ids[i]], or += when accumulating. `ids` is i32 [1, rows, 1]; `table` is of any
// type.
struct GatherRows {
  static constexpr const char* kName = "gather_rows";
  Tensor out, table, ids;
  bool accumulate = false;
};

// table[ids[i]] += x[i], in the order of i.
struct ScatterAddRows {
  static constexpr const char* kName = "scatter_add_rows";
  Tensor table, ids, x;
};

// table[ids[i]] = x[i]. The ids must differ. The table may be bf16 on every backend.
struct SetRows {
  static constexpr const char* kName = "set_rows";
  Tensor table, ids, x;
};

// out [1, 1, cols] += scale * the sum over rows of x, or of x * y.
struct AddColumnSums {
  static constexpr const char* kName = "add_column_sums";
  Tensor out, x, y;
  float scale = 1;
};

// RMSNorm, or LayerNorm when centered; gain and bias are optional. With a branch it first takes
// the residual step, sum = keep x + branch, and normalizes that.
struct Normalize {
  static constexpr const char* kName = "normalize";
  Tensor out, x, gain, bias;
  bool centered = false;
  float epsilon = 0;
  Tensor sum, branch;
  float keep = 1;
};

// d_x = keep d_x + the gradient through Normalize. With keep = 0, `d_x` is not read.
struct NormalizeBackward {
  static constexpr const char* kName = "normalize_backward";
  Tensor d_x, d_out, x, gain;
  bool centered = false;
  float epsilon = 0;
  float keep = 1;
};

// RoPE on each head of x, after an optional gainless RMSNorm of the head. `angles` has a row for
// each position: cosines, then sines. If it is narrower than a head, `out` must be `x`, and the
// rest of the head stays as it is. `positions` is i32 [1, rows, 1].
struct Rotate {
  static constexpr const char* kName = "rotate";
  Tensor out, x, angles, positions;
  Index head_size;
  bool normalize = false;
  float epsilon = 0;
};

// Turns the gradient of Rotate's output into that of its input `x`, in place.
struct RotateBackward {
  static constexpr const char* kName = "rotate_backward";
  Tensor gradient, x, angles, positions;
  Index head_size;
  bool normalize = false;
  float epsilon = 0;
};

// The keys that a query sees: the first `shared` rows, and then those from `start` up to its own.
// A segment is a run of rows with one span, which begins at its start.
struct Span {
  std::int32_t shared, start;

  LORAMUON_SHARED static Span of(const Tensor& spans, Index row) {
    return {spans.row<std::int32_t>(row)[0], spans.row<std::int32_t>(row)[1]};
  }
  // The row of the token that comes `back` places before the one in `row`. Negative if none does.
  LORAMUON_SHARED Index before(Index row, Index back) const {
    return row - back >= start ? row - back : shared - (start - (row - back));
  }
};

// `query` is [queries, heads * head_size]; `key` and `value` are [keys, kv_heads * head_size].
// The queries belong to the last rows of the keys, or in a cache to the rows in `key_rows`.
// A cache may be bf16 on every backend.
struct AttentionInputs {
  Tensor query, key, value;
  Tensor spans;  // i32 [queries, 2]
  Index head_size;
  float scale;       // of the scores
  Index window = 0;  // above 0, a query sees only this many of its latest keys
  Precision precision = Precision::fp32;
  Tensor key_rows;  // i32 [queries, 1], ascending. With it there is no backward pass.

  LORAMUON_SHARED Index heads() const { return query.cols / head_size; }
  LORAMUON_SHARED Index group() const { return query.cols / key.cols; }  // heads to a key head
  LORAMUON_SHARED Index first_query() const { return key.rows - query.rows; }
  LORAMUON_SHARED Index own_key(Index row) const {
    return key_rows ? key_rows.data<std::int32_t>()[row] : first_query() + row;
  }
  LORAMUON_SHARED Span span(Index row) const { return Span::of(spans, row); }
};

// Causal softmax attention within segments. Both backends work in tiles, as flash attention does.
struct Attend {
  static constexpr const char* kName = "attend";
  Tensor out;
  Tensor logsumexp;  // [queries, heads]: log2 of each softmax's denominator
  AttentionInputs in;
  // Optional, [tiles of kSoftmaxTile queries * heads, kSoftmaxTile * keys of a segment]: room for
  // the backend to leave what spares the backward pass work. What it holds is its own affair.
  Tensor saved_softmax;
  static constexpr Index kSoftmaxTile = 32;
};

// With no saved softmax it recomputes the weights, so that memory stays linear in the length.
struct AttendBackward {
  static constexpr const char* kName = "attend_backward";
  Tensor d_query, d_key, d_value, d_out;
  Attend forward;
};

// In generation, what a layer remembers of each sequence. An operation that has it reads no spans:
// each sequence goes on from its state, and updates it.
struct CarriedState {
  Tensor states;            // [slots, ., .], fp32
  Tensor slots, last_rows;  // i32 [sequences, 1]. The sequences' rows follow each other.

  LORAMUON_SHARED Index slot(Index sequence) const { return slots.data<std::int32_t>()[sequence]; }
  LORAMUON_SHARED Share rows(Index sequence) const {
    const std::int32_t* last = last_rows.data<std::int32_t>() + sequence;
    const Index first = sequence > 0 ? last[-1] + 1 : 0;
    return {first, last[0] + 1 - first};
  }
};

// A causal, depthwise convolution: out[t] = the sum over i of kernel[:, taps - 1 - i] * x[t - i].
struct CausalConv {
  static constexpr const char* kName = "causal_conv";
  Tensor out, x;
  Tensor kernel;         // [channels, taps], fp32
  Tensor spans;          // i32 [rows, 2]
  CarriedState carried;  // a state is the latest inputs: [taps - 1, channels]
};

struct CausalConvBackward {
  static constexpr const char* kName = "causal_conv_backward";
  Tensor d_x, d_out, kernel, spans;
};

struct DeltaRuleInputs {
  Tensor query, key;  // [rows, key_heads * key_size], each head with an RMS of 1
  Tensor value;       // [rows, heads * value_size]. Neighbouring heads share a key head.
  Tensor b, a;        // [rows, heads]
};

// The gated delta rule. Each head has a state S [key_size, value_size], which starts as zeros:
//   S = exp(g) S,   S += beta k (v - S^T k)^T,   out = S^T q
// with q = query / key_size, k = key / sqrt(key_size), beta = sigmoid(b) and
// g = rate softplus(a + bias).
struct DeltaRule {
  static constexpr const char* kName = "delta_rule";
  Tensor out;
  DeltaRuleInputs in;
  Tensor rate, bias;  // [1, heads], fp32
  Tensor spans;       // i32 [rows, 2]
  Index key_size;
  CarriedState carried;  // a state is [heads * key_size, value_size]

  LORAMUON_SHARED Index heads() const { return in.b.cols; }
  LORAMUON_SHARED Index key_heads() const { return in.key.cols / key_size; }
  LORAMUON_SHARED Index group() const { return heads() / key_heads(); }
  LORAMUON_SHARED Index value_size() const { return in.value.cols / heads(); }
};

// It computes the states again, and does not read `forward.out`.
struct DeltaRuleBackward {
  static constexpr const char* kName = "delta_rule_backward";
  DeltaRuleInputs d_in;
  Tensor d_out;
  DeltaRule forward;
};

// Each row's choices of experts. A choice's place is its number once they are sorted by expert.
struct Routing {
  Tensor experts, places;  // i32 [k, rows, 1]
  Tensor logsumexp;        // [rows, 1]
  Tensor offsets;          // i32 [experts + 1, 1]: the first place of each expert
  Tensor rows;             // i32 [k * rows, 1], by place
  Tensor weights;          // [k * rows, 1], by place
};

// Chooses the k largest of each row's logits [rows, experts], fp32. Their weights are a softmax
// over all experts, or if it renormalizes, over those k.
struct Route {
  static constexpr const char* kName = "route";
  Routing out;
  Tensor logits;
  bool renormalizes = true;
};

struct RouteBackward {
  static constexpr const char* kName = "route_backward";
  Tensor d_logits;
  Tensor d_log_weights;  // [k * rows, 1], by place
  Route forward;
};

// out = x where it is kept, over the chance of that, or += when accumulating. What is kept follows
// from the row's entry in `seeds`, i32 [1, rows, 1], the salt and the column.
struct Dropout {
  static constexpr const char* kName = "dropout";
  Tensor out, x, seeds;
  std::uint32_t salt;
  float probability;
  bool accumulate = false;
};

enum class Nonlinearity : std::uint8_t { gelu_erf, gelu_tanh, silu, sigmoid };

// out = f(x), or f(x) * linear. Unless they are kept, each input is replaced by the derivative of
// `out` with respect to it. With `d_out`, which may be `out` itself, that is the input's gradient.
struct Activate {
  static constexpr const char* kName = "activate";
  Tensor out, x, linear;
  Nonlinearity nonlinearity;
  bool keeps_inputs = false;
  Tensor d_out;
};

// x = cap tanh(x / cap)
struct SoftCap {
  static constexpr const char* kName = "soft_cap";
  Tensor x;
  float cap;
};

// losses[i] = -log softmax(logits[i])[targets[i]], and the logits become `scale` times their
// gradient, where each row may have its own scale. A negative target gives zeros.
struct CrossEntropy {
  static constexpr const char* kName = "cross_entropy";
  Tensor losses, logits, targets;
  Scalar scale;
  float cap = 0;  // above 0, the logits are SoftCap's, and the gradient goes back through that
};

// out[i] = {the first j with the largest logits[i][j], log softmax(logits[i])[j]}. The latter is
// NaN if a logit is.
struct TopToken {
  static constexpr const char* kName = "top_token";
  Tensor out, logits;
};

using Operation =
    std::variant<Matmul, GroupedMatmul, Combine, Map, Reduce, AdamStep, ThinQr, SolveTriangular,
                 Eigenvalues, GatherRows, ScatterAddRows, SetRows, AddColumnSums, Normalize,
                 NormalizeBackward, Rotate, RotateBackward, Attend, AttendBackward, CausalConv,
                 CausalConvBackward, DeltaRule, DeltaRuleBackward, Route, RouteBackward, Dropout,
                 Activate, SoftCap, CrossEntropy, TopToken>;

const char* name_of(const Operation& operation);

// Throws std::logic_error, naming the operation and the shapes, unless they fit together.
void check_shapes(const Operation& operation, bool takes_bf16);

// The same operation, written so that `out` is row-major.
inline Matmul with_row_major_output(Matmul gemm) {
  if (!gemm.out.column_major()) return gemm;
  return {gemm.out.t(), gemm.b.t(), gemm.a.t(), gemm.alpha, gemm.beta, gemm.precision};
}
inline Combine with_row_major_output(Combine sum) {
  if (!sum.out.column_major()) return sum;
  return {sum.out.t(), sum.alpha, sum.x.t(), sum.beta, sum.y.t(), sum.diagonal};
}

}  // namespace loramuon
