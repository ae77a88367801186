// The CPU form of each operation, on up to `threads` threads.
#pragma once

#include <algorithm>

#include "kernels/cpu/scratch.h"
#include "kernels/cpu/threads.h"

namespace loramuon::cpu {

// The rows of a GEMM's left side that stay in L2 under the widest register tiles.
constexpr Index kTallestBlock = 528;

// An adapter's rank, or that of a few which share a GEMM, is seldom more.
constexpr Index kShortSide = 64;

// A model's weights are packed for a GEMM with at least this many rows.
constexpr Index kFewestPackingRows = 24;

// The columns of a weight matrix that are packed together; AVX-512 takes twice as many.
constexpr Index kColumnUnit = 96;

void run(const Matmul& op, Index threads);
void run(const Combine& op, Index threads);
void run(const Map& op, Index threads);
void run(const Reduce& op, Index threads);
void run(const AdamStep& op, Index threads);
void run(const ThinQr& op, Index threads);
void run(const SolveTriangular& op, Index threads);
void run(const Eigenvalues& op, Index threads);
void run(const GatherRows& op, Index threads);
void run(const ScatterAddRows& op, Index threads);
void run(const SetRows& op, Index threads);
void run(const AddColumnSums& op, Index threads);
void run(const Normalize& op, Index threads);
void run(const NormalizeBackward& op, Index threads);
void run(const Rotate& op, Index threads);
void run(const RotateBackward& op, Index threads);
void run(const Attend& op, Index threads);
void run(const AttendBackward& op, Index threads);
void run(const GroupedMatmul& op, Index threads);
void run(const CausalConv& op, Index threads);
void run(const CausalConvBackward& op, Index threads);
void run(const DeltaRule& op, Index threads);
void run(const DeltaRuleBackward& op, Index threads);
void run(const Route& op, Index threads);
void run(const RouteBackward& op, Index threads);
void run(const SoftCap& op, Index threads);
void run(const Dropout& op, Index threads);
void run(const Activate& op, Index threads);
void run(const CrossEntropy& op, Index threads);
void run(const TopToken& op, Index threads);

// One GEMM on the calling thread, by the register-tile kernels. `out` is row-major.
void tiled_matmul(const Matmul& op);
// Its forms for a very short side. Returns false, having done nothing, if none suits.
bool try_thin_matmul(const Matmul& op);
// The form for a few rows of `a`, and a `b` in blocks that lies along K.
bool try_expanding_dots(const Matmul& op);
// Whether its tiles are those for 32 registers.
bool tiles_are_wide();

// GEMMs of many rows of a row-major `a` with a model's weights: by plain register tiles, by
// fewer tiles and more sums, and in 8-bit integers.
void packed_matmul(const Matmul& op, Index threads);
void scheme_matmul(const Matmul& op, Index threads);
void integer_matmul(const Matmul& op, Index threads);
// A GEMM in Precision::sparse.
void sparse_matmul(const Matmul& op, Index threads);

// Attend with `key_rows`.
void attend_to_cache(const Attend& op, Index threads);

// Whether the CPU multiplies and sums bytes in one instruction, on vectors of this many words.
bool has_byte_dots(Index lanes);

// Whether the kernels read a type through `expand`.
constexpr bool needs_expanding(DType dtype) { return dtype >= DType::f16; }
// A contiguous copy of one such matrix as floats, in its own orientation.
Tensor expand(float* memory, const Tensor& x);

// One GEMM by oneDNN, on the calling thread. `a` and `b` are both fp32 or both bf16.
void onednn_matmul(const Matmul& op);
bool onednn_has_fast_bf16();
void onednn_limit_to_avx2();
// Rounds `count` floats to bf16.
void narrow(BFloat16* out, const float* x, Index count);

// Runs kernel(op, begin, end) over the rows of all matrices of `shape`.
template <class Op>
void split_rows(const Op& op, const Tensor& shape, Index threads,
                void (*kernel)(const Op&, Index, Index)) {
  parallel_for(shape.batch * shape.rows, shape.cols, threads,
               [&](Index begin, Index end) { kernel(op, begin, end); });
}

// Walks the rows of a stack of matrices. A division for each can cost more than a short row's work.
struct RowCursor {
  RowCursor(Index first_line, Index rows_in_a_matrix)
      : line(first_line),
        rows(std::max<Index>(rows_in_a_matrix, 1)),
        matrix(line / rows),
        row(line % rows) {}
  void advance() {
    ++line;
    if (++row < rows) return;
    row = 0;
    ++matrix;
  }
  Index line, rows, matrix, row;
};

template <class T>
Tensor view(T* data, Index rows, Index cols) {
  return Tensor::dense(reinterpret_cast<std::uintptr_t>(data), 1, rows, cols,
                       sizeof(T) == 2 ? DType::bf16 : DType::f32);
}

}  // namespace loramuon::cpu
