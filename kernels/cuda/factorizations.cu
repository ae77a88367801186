// QR, triangular solves and eigenvalues of small matrices: a block to a matrix, in double.
#include "kernels/cuda/launch.cuh"
#include "kernels/scalar_math.h"

namespace loramuon::cuda {
namespace {

// The matrices [first, first + count) of a stack, each with `doubles` of the workspace.
struct MatrixRange {
  double* workspace;
  Index first, count, doubles;
  __device__ double* memory_of(Index i) const { return workspace + i * doubles; }
};

template <class Op>
void launch_in_ranges(Context& context, void (*kernel)(Op, MatrixRange), const Op& op,
                      Index doubles, const Tensor& result, const Tensor& other_result = {}) {
  const Index fit = context.workspace_bytes / (doubles * Index{sizeof(double)});
  if (fit == 0) fail_workspace(Op::kName);
  for (Index first = 0; first < op.x.batch; first += fit) {
    const Index count = std::min(fit, op.x.batch - first);
    const Tensor working = Tensor::dense(context.workspace, count, 2, doubles);
    launch(context, kernel, count,
           {{op.x.slice_batch(first, count)},
            {working, result.slice_batch(first, count), other_result.slice_batch(first, count)}},
           op, MatrixRange{reinterpret_cast<double*>(context.workspace), first, count, doubles});
  }
}

// Cholesky QR: R from the Gram matrix, then Q = x R^-1. In double, the Gram matrix of fp32 data
// resolves every pivot that SolveTriangular does not discard.
__global__ void thin_qr_kernel(ThinQr op, MatrixRange range) {
  constexpr double kDependent = 1e-13;
  const Index size = op.x.cols;
  for_each_item<kBlock>(range.count, [&](Index item) {
    const Index matrix = range.first + item;
    double* r = range.memory_of(item);
    for (Index entry = thread_in_block(); entry < size * size; entry += kBlock) {
      const Index i = entry / size;
      const Index j = entry % size;
      double sum = i == j ? op.damping : 0;
      for (Index row = 0; row < op.x.rows && i <= j; ++row) {
        sum += static_cast<double>(op.x.at(matrix, row, i)) * op.x.at(matrix, row, j);
      }
      r[entry] = sum;
    }
    __syncthreads();
    for (Index i = 0; i < size; ++i) {
      double rest = r[i * size + i];
      for (Index k = 0; k < i; ++k) rest -= r[k * size + i] * r[k * size + i];
      const double pivot = rest > kDependent * r[i * size + i] ? sqrt(rest) : 0;
      __syncthreads();  // all have read the diagonal that one will overwrite
      for (Index j = i + thread_in_block(); j < size; j += kBlock) {
        double sum = r[i * size + j];
        for (Index k = 0; k < i; ++k) sum -= r[k * size + i] * r[k * size + j];
        r[i * size + j] = pivot > 0 ? sum / pivot : 0;
      }
      __syncthreads();
    }
    for (Index entry = thread_in_block(); entry < size * size; entry += kBlock) {
      op.r.at(matrix, entry / size, entry % size) = static_cast<float>(r[entry]);
    }
    for (Index row = thread_in_block(); row < op.x.rows; row += kBlock) {
      for (Index j = 0; j < size; ++j) {
        double sum = op.x.at(matrix, row, j);
        for (Index k = 0; k < j; ++k) sum -= op.q.at(matrix, row, k) * r[k * size + j];
        op.q.at(matrix, row, j) =
            r[j * size + j] > 0 ? static_cast<float>(sum / r[j * size + j]) : 0;
      }
    }
  });
}

__global__ void solve_triangular_kernel(SolveTriangular op) {
  for_each_item<1>(op.x.batch * op.x.rows,
                   [&](Index line) { solve_row(op, line / op.x.rows, line % op.x.rows); });
}

// Householder reflections leave a's diagonal, and in `couplings` the squares of the one beside it.
__device__ void tridiagonalize(double* a, double* v, double* p, double* couplings, Index size) {
  for (Index j = 0; j + 1 < size; ++j) {
    const Index own = j + 1 + thread_in_block();
    double squares = 0;
    for (Index i = own; i < size; i += kBlock) squares += a[i * size + j] * a[i * size + j];
    squares = block_reduce(squares);
    if (thread_in_block() == 0) couplings[j] = squares;
    if (squares == 0) continue;
    const double lead = a[(j + 1) * size + j];
    const double length = lead < 0 ? -sqrt(squares) : sqrt(squares);
    const double half_norm = squares + lead * length;
    for (Index i = own; i < size; i += kBlock) v[i] = a[i * size + j] + (i == j + 1 ? length : 0);
    __syncthreads();
    double overlap = 0;
    for (Index i = own; i < size; i += kBlock) {
      double sum = 0;
      for (Index k = j + 1; k < size; ++k) sum += a[k * size + i] * v[k];
      p[i] = sum / half_norm;
      overlap += p[i] * v[i];
    }
    overlap = block_reduce(overlap) / half_norm;
    for (Index i = own; i < size; i += kBlock) {
      for (Index k = j + 1; k < size; ++k) {
        a[k * size + i] -= v[k] * p[i] + p[k] * v[i] - overlap * v[k] * v[i];
      }
    }
    __syncthreads();
  }
  __syncthreads();
}

// Each thread finds one eigenvalue by bisection, counting those below a point by Sturm's sequence.
__global__ void eigenvalues_kernel(Eigenvalues op, MatrixRange range) {
  constexpr int kBisections = 48;
  const Index size = op.x.cols;
  for_each_item<kBlock>(range.count, [&](Index item) {
    const Index matrix = range.first + item;
    double* a = range.memory_of(item);
    double* couplings = a + size * size;
    double squares = 0;
    for (Index entry = thread_in_block(); entry < size * size; entry += kBlock) {
      const Index i = entry / size;
      const Index j = entry % size;
      a[entry] = i >= j ? op.x.at(matrix, i, j) : op.x.at(matrix, j, i);
      squares += a[entry] * a[entry];
    }
    const double bound = sqrt(block_reduce(squares));
    tridiagonalize(a, couplings + size, couplings + 2 * size, couplings, size);
    for (Index wanted = thread_in_block(); wanted < size; wanted += kBlock) {
      double middle = 0;
      double reach = bound;
      for (int step = 0; step < kBisections; ++step) {
        Index below = 0;
        double pivot = 1;
        for (Index i = 0; i < size; ++i) {
          pivot = a[i * size + i] - middle - (i > 0 ? couplings[i - 1] / pivot : 0);
          if (pivot == 0) pivot = 1e-200;
          below += pivot < 0 ? 1 : 0;
        }
        reach /= 2;
        middle += below > wanted ? -reach : reach;
      }
      op.out.at(matrix, 0, wanted) = static_cast<float>(middle);
    }
  });
}

}  // namespace

void run(const ThinQr& op, Context& context) {
  launch_in_ranges(context, thin_qr_kernel, op, op.x.cols * op.x.cols, op.q, op.r);
}
void run(const SolveTriangular& op, Context& context) {
  launch(context, solve_triangular_kernel, blocks_for_threads(op.x.batch * op.x.rows),
         {{op.x, op.r}, {op.x}}, op);
}
void run(const Eigenvalues& op, Context& context) {
  launch_in_ranges(context, eigenvalues_kernel, op, op.x.cols * (op.x.cols + 3), op.out);
}

}  // namespace loramuon::cuda
