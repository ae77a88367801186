// The device operations. Each backend has one `run` overload for each struct here.
// Tensors are fp32 unless noted. Activations are [1, rows, cols] with a row per token, and on a GPU
// may be bf16. Statistics, gains and the optimizer's tensors never are.
#pragma once

#include <variant>

#include "kernels/tensor.h"

namespace loramuon {

// How a GEMM rounds its inputs. Sums are fp32. Only the CPU has int8, for a row-major `a`.
enum class Precision : std::uint8_t { fp32, tf32, bf16, int8 };

// ---- Stacks of matrices, in any orientation ----

// GEMM: out = alpha a b + beta out. `b` may be of any type. With beta = 0, `out` is not read.
struct Matmul {
  static constexpr const char* kName = "matmul";
  Tensor out, a, b;
  float alpha = 1, beta = 0;
  Precision precision = Precision::fp32;
  bool b_is_packed = false;  // b is what `pack_int8` wrote, which only a CPU reads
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

// table[ids[i]] = x[i]. The ids must differ.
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
};

// `query` is [queries, heads * head_size]; `key` and `value` are [keys, kv_heads * head_size].
// The queries belong to the last rows of the keys, or in a cache to the rows in `key_rows`.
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
  LORAMUON_SHARED Span span(Index row) const {
    return {spans.row<std::int32_t>(row)[0], spans.row<std::int32_t>(row)[1]};
  }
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

// out = x where it is kept, over the chance of that, or += when accumulating. What is kept follows
// from the row's entry in `seeds`, i32 [1, rows, 1], the salt and the column.
struct Dropout {
  static constexpr const char* kName = "dropout";
  Tensor out, x, seeds;
  std::uint32_t salt;
  float probability;
  bool accumulate = false;
};

enum class Nonlinearity : std::uint8_t { gelu_erf, gelu_tanh, silu };

// out = f(x), or f(x) * linear. Unless they are kept, each input is replaced by the derivative of
// `out` with respect to it, which makes the backward pass a product.
struct Activate {
  static constexpr const char* kName = "activate";
  Tensor out, x, linear;
  Nonlinearity nonlinearity;
  bool keeps_inputs = false;
};

// losses[i] = -log softmax(logits[i])[targets[i]], and the logits become `scale` times their
// gradient, where each row may have its own scale. A negative target gives zeros.
struct CrossEntropy {
  static constexpr const char* kName = "cross_entropy";
  Tensor losses, logits, targets;
  Scalar scale;
};

// out[i] = {the first j with the largest logits[i][j], log softmax(logits[i])[j]}. The latter is
// NaN if a logit is.
struct TopToken {
  static constexpr const char* kName = "top_token";
  Tensor out, logits;
};

using Operation = std::variant<Matmul, Combine, Map, Reduce, AdamStep, ThinQr, SolveTriangular,
                               Eigenvalues, GatherRows, ScatterAddRows, SetRows, AddColumnSums,
                               Normalize, NormalizeBackward, Rotate, RotateBackward, Attend,
                               AttendBackward, Dropout, Activate, CrossEntropy, TopToken>;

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
