// GEMMs, by cuBLAS. Operands of another type than the product's are converted in the workspace.
#include <limits>
#include <stdexcept>

#include "kernels/cuda/pack.cuh"

namespace loramuon::cuda {
namespace {

// Tensor cores want rows that start on 16 bytes.
constexpr Index kRowUnit = 8;

int narrowed(Index value) {
  if (value > std::numeric_limits<int>::max()) {
    throw std::length_error("matmul: a dimension is too large for cuBLAS");
  }
  return static_cast<int>(value);
}

// cuBLAS is column-major, so it sees a row-major matrix as its transpose.
struct BlasMatrix {
  explicit BlasMatrix(const Tensor& x)
      : operation(x.column_major() ? CUBLAS_OP_T : CUBLAS_OP_N),
        type(x.dtype == DType::bf16 ? CUDA_R_16BF : CUDA_R_32F),
        // Along a side of one element, a view's stride may be less than cuBLAS allows.
        leading(narrowed(x.column_major() ? std::max(x.col_stride, x.rows)
                                          : std::max(x.row_stride, x.cols))) {}

  cublasOperation_t operation;
  cudaDataType type;
  int leading;
};

// out^T = b^T a^T
void gemm(const Matmul& op, Context& context) {
  const BlasMatrix a(op.a);
  const BlasMatrix b(op.b);
  const BlasMatrix out(op.out);
  check(cublasGemmStridedBatchedEx(
            context.blas, b.operation, a.operation, narrowed(op.out.cols), narrowed(op.out.rows),
            narrowed(op.a.cols), &op.alpha, op.b.data(), b.type, b.leading, op.b.batch_stride,
            op.a.data(), a.type, a.leading, op.a.batch_stride, &op.beta, op.out.data(), out.type,
            out.leading, op.out.batch_stride, narrowed(op.out.batch),
            op.precision == Precision::tf32 ? CUBLAS_COMPUTE_32F_FAST_TF32 : CUBLAS_COMPUTE_32F,
            CUBLAS_GEMM_DEFAULT),
        "cublasGemmStridedBatchedEx");
  context.count({{op.a, op.b, only_if(op.beta != 0, op.out)},
                 {op.out},
                 2.0 * static_cast<double>(op.out.size() * op.a.cols)});
}

template <class P>
__global__ void convert_kernel(Tensor out, Tensor x) {
  for_each_position<P>(out, [&](const Position& at) { at.read<P>(x).store(at.in(out)); });
}

Tensor converted(const Tensor& x, DType dtype, std::uintptr_t memory, Context& context) {
  if (x.dtype == dtype) return x;
  const Tensor lines = x.column_major() ? x.t() : x;
  const Tensor copy = Tensor::dense(memory, 1, lines.rows, round_up(lines.cols, kRowUnit), dtype)
                          .slice_cols(0, lines.cols);
  launch_by_packs(
      context, [](auto pack) { return &convert_kernel<decltype(pack)>; }, {copy, lines},
      {{lines}, {copy}}, copy, lines);
  return x.column_major() ? copy.t() : copy;
}

// One GEMM, in blocks whose converted operands each fit half of the workspace.
void converting_gemm(const Matmul& op, DType dtype, Context& context) {
  const Index half = context.workspace_bytes / 2;
  const Index capacity = half / size_of(dtype);
  const auto converted_side = [&](const Tensor& x, Index side) {
    return x.dtype == dtype ? kRowUnit : round_up(side, kRowUnit);
  };
  const Index widest =
      std::max(converted_side(op.a, op.out.rows), converted_side(op.b, op.out.cols));
  // A sum is cut last, since each part of it reads the result again.
  const Index largest_k = std::max(capacity / widest, static_cast<Index>(std::sqrt(capacity)));
  const Index depth_block =
      std::min(round_up(op.a.cols, kRowUnit), largest_k / kRowUnit * kRowUnit);
  const Index side_block = capacity / depth_block / kRowUnit * kRowUnit;
  const Index row_block = op.a.dtype == dtype ? op.out.rows : side_block;
  const Index col_block = op.b.dtype == dtype ? op.out.cols : side_block;
  for (Index k = 0; k < op.a.cols; k += depth_block) {
    const Index k_dim = std::min(depth_block, op.a.cols - k);
    for (Index row = 0; row < op.out.rows; row += row_block) {
      const Index rows = std::min(row_block, op.out.rows - row);
      const Tensor a = converted(op.a.slice_rows(row, rows).slice_cols(k, k_dim), dtype,
                                 context.workspace, context);
      for (Index col = 0; col < op.out.cols; col += col_block) {
        const Index cols = std::min(col_block, op.out.cols - col);
        const Tensor b = converted(op.b.slice_rows(k, k_dim).slice_cols(col, cols), dtype,
                                   context.workspace + half, context);
        gemm({op.out.slice_rows(row, rows).slice_cols(col, cols), a, b, op.alpha,
              k == 0 ? op.beta : 1, op.precision},
             context);
      }
    }
  }
}

}  // namespace

void run(const Matmul& op, Context& context) {
  const Matmul stack = with_row_major_output(op);
  const DType dtype = op.precision == Precision::bf16 ? DType::bf16 : DType::f32;
  if (stack.a.dtype == dtype && stack.b.dtype == dtype) return gemm(stack, context);
  for (Index i = 0; i < stack.out.batch; ++i) {
    converting_gemm({stack.out.matrix(i), stack.a.matrix(i), stack.b.matrix(i), op.alpha, op.beta,
                     op.precision},
                    dtype, context);
  }
}

}  // namespace loramuon::cuda
