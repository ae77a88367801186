// Chooses the kernel for a GEMM, and splits it over the threads.
#include "kernels/cpu/cpu_device.h"
#include "kernels/cpu/kernels.h"
#include "kernels/cpu/partition.h"

namespace loramuon::cpu {
namespace {

// For a weight's gradient, oneDNN's packing pays off once an operand outgrows L2 and no side is
// short, but for AVX-512, where the register tiles stay ahead.
constexpr Index kLargeOperand = Index{1} << 19;
constexpr Index kLargeSide = 128;
constexpr Index kGramBand = 32;
// bf16 copies of a GEMM's right side are made this many elements at a time.
constexpr Index kBf16Block = Index{1} << 22;

Index shortest_side(const Matmul& op) { return std::min({op.a.rows, op.a.cols, op.b.cols}); }

template <class Purpose>
Tensor as_bf16(const Tensor& x, Index threads) {
  if (x.dtype == DType::bf16) return x;
  if (x.column_major() && x.row_stride == 1) return as_bf16<Purpose>(x.t(), threads).t();
  const Tensor copy = view(thread_scratch<Purpose, BFloat16>(x.size()), x.rows, x.cols);
  parallel_for(x.rows, x.cols, threads, [&](Index begin, Index end) {
    for (Index i = begin; i < end; ++i) {
      const Tensor row = x.slice_rows(i, 1);
      const Tensor wide =
          needs_expanding(x.dtype) ? expand(thread_scratch<struct WideRow>(x.cols), row) : row;
      narrow(copy.row<BFloat16>(i), wide.data(), x.cols);
    }
  });
  return copy;
}

// Threads take fixed blocks of the result's columns, and multiply(block) does each.
void split_columns(const Matmul& op, Index widest, Index threads,
                   Callback<const Matmul&> multiply) {
  Partition cols(op.out.cols, 32, widest);
  cols.parts = std::min(round_up(cols.parts, threads), cols.units());
  parallel_for(cols.parts, op.out.size() / cols.parts * op.a.cols / 16, threads,
               [&](Index begin, Index end) {
                 for (Index part = begin; part < end; ++part) {
                   const auto [column, width] = cols.part(part);
                   multiply({op.out.slice_cols(column, width), op.a, op.b.slice_cols(column, width),
                             op.alpha, op.beta});
                 }
               });
}

bool suits_onednn_bf16(const Matmul& op) {
  constexpr Index kShortestSide = 16;
  const bool suits_tiles =
      shortest_side(op) <= kShortSide && op.b.dtype == DType::f32 && cpu_has_fast_bf16_tiles();
  return shortest_side(op) >= kShortestSide && onednn_has_fast_bf16() && !suits_tiles;
}

void native_bf16_matmul(Matmul op, Index threads) {
  op.a = as_bf16<struct LeftCopy>(op.a, threads);
  split_columns(op, ceil_div(kBf16Block, op.b.rows), threads, [](Matmul block) {
    block.b = as_bf16<struct RightCopy>(block.b, 1);
    onednn_matmul(block);
  });
}

bool has_large_weights(const Matmul& op) {
  constexpr Index kLargeWeights = Index{1} << 17;
  return op.precision != Precision::bf16 && !op.a.column_major() &&
         op.a.rows >= kFewestPackingRows && op.b.size() >= kLargeWeights &&
         op.b.cols >= kColumnUnit;
}

// The scheme's sums need long sides to repay them. Whether they do beside wide tiles is not known.
bool suits_scheme(const Matmul& op) {
  constexpr Index kFewestRows = 96, kShortestSide = 384;
  return op.out.rows >= kFewestRows && std::min(op.b.rows, op.b.cols) >= kShortestSide &&
         !tiles_are_wide();
}

// Whether K counts the rows of a micro-batch, and the result is an adapter's gradient.
bool sums_over_rows(const Matmul& op) {
  return op.a.column_major() && !op.b.column_major() &&
         std::min(op.out.rows, op.out.cols) <= kShortSide;
}

// Threads take blocks of the result, a stripe of rows each. The blocks are fixed, and so are the
// sums. Where the rows lie along K, each stripe has a result of its own, and these are added.
void split_matmul(const Matmul& op, Index threads) {
  if (threads == 1) return tiled_matmul(op);
  const Partition stripes = stripes_of(op.a.cols, sums_over_rows(op) ? threads : 1);
  // Whole register tiles, and enough of them to repay packing, which is quick with a short side.
  Partition rows(op.out.rows, 24,
                 std::min(op.b.rows, op.b.cols) <= kShortSide ? 96 : kTallestBlock);
  Partition cols(op.out.cols, 64, op.out.rows <= kShortSide ? 192 : 384);
  const auto blocks = [&] { return stripes.parts * rows.parts * cols.parts; };
  while (blocks() < 4 * threads && blocks() % threads != 0 && rows.length() + cols.length() > 0) {
    ++(rows.length() >= cols.length() ? rows : cols).parts;
  }
  float* scratch = thread_scratch<struct StripeResults>((stripes.parts - 1) * op.out.size());
  const auto result_of = [&](Index stripe) {
    return stripe == 0 ? op.out
                       : view(scratch + (stripe - 1) * op.out.size(), op.out.rows, op.out.cols);
  };
  const auto multiply = [&](Index block) {
    const Index stripe = block / cols.parts / rows.parts;
    const auto [row, height] = rows.part(block / cols.parts % rows.parts);
    const auto [column, width] = cols.part(block % cols.parts);
    const Matmul part = part_of_k(op, stripes.part(stripe));
    tiled_matmul({result_of(stripe).slice_rows(row, height).slice_cols(column, width),
                  part.a.slice_rows(row, height), part.b.slice_cols(column, width), op.alpha,
                  stripe == 0 ? op.beta : 0, op.precision});
  };
  parallel_for(blocks(), op.out.size() * op.a.cols / blocks() / 8, threads,
               [&](Index begin, Index end) {
                 for (Index block = begin; block < end; ++block) multiply(block);
               });
  for (Index stripe = 1; stripe < stripes.parts; ++stripe)
    run(Combine{op.out, 1, op.out, 1, result_of(stripe)}, 1);
}

// Whether the product is x x^T, and large enough to repay leaving out a triangle.
bool is_large_gram(const Matmul& op) {
  return op.a.address == op.b.address && op.a.row_stride == op.b.col_stride &&
         op.a.col_stride == op.b.row_stride && op.a.rows == op.b.cols && op.beta == 0 &&
         op.out.rows >= 2 * kGramBand;
}

// Multiplies the lower triangle, in bands of columns, and mirrors it.
void gram_matmul(const Matmul& op) {
  const Index size = op.out.rows;
  for (Index first = 0; first < size; first += kGramBand) {
    const Index band = std::min(kGramBand, size - first);
    const Tensor lower = op.out.slice_rows(first, size - first).slice_cols(first, band);
    tiled_matmul({lower, op.a.slice_rows(first, size - first), op.b.slice_cols(first, band),
                  op.alpha, 0, op.precision});
    for (Index i = band; i < lower.rows; ++i) {
      for (Index j = 0; j < band; ++j) op.out.row(first + j)[first + i] = lower.row(i)[j];
    }
  }
}

void single_matmul(const Matmul& op, Index threads) {
  const bool rounds = op.precision == Precision::bf16;
  if (op.precision == Precision::int8) {
    integer_matmul(op, threads);
  } else if (op.precision == Precision::sparse) {
    sparse_matmul(op, threads);
  } else if (rounds && suits_onednn_bf16(op)) {
    native_bf16_matmul(op, threads);
  } else if (!rounds && op.a.column_major() && op.b.dtype == DType::f32 &&
             shortest_side(op) >= kLargeSide &&
             std::max({op.a.size(), op.b.size(), op.out.size()}) >= kLargeOperand &&
             !tiles_are_wide()) {
    split_columns(op, op.out.cols, threads, [](const Matmul& block) { onednn_matmul(block); });
  } else if (threads == 1 && is_large_gram(op)) {
    gram_matmul(op);
  } else if (has_large_weights(op)) {
    suits_scheme(op) ? scheme_matmul(op, threads) : packed_matmul(op, threads);
  } else {
    split_matmul(op, threads);
  }
}

}  // namespace

void run(const Matmul& op, Index threads) {
  if (op.out.size() == 0) return;
  if (op.b_is_packed) return integer_matmul(op, threads);
  const Matmul stack = with_row_major_output(op);
  const auto run_matrices = [&](Index begin, Index end, Index threads_each) {
    for (Index i = begin; i < end; ++i) single_matmul(matrix_of(stack, i), threads_each);
  };
  if (op.out.batch < 2 * threads) return run_matrices(0, op.out.batch, threads);
  parallel_for(op.out.batch, op.out.rows * op.out.cols * op.a.cols / 8, threads,
               [&](Index begin, Index end) { run_matrices(begin, end, 1); });
}

}  // namespace loramuon::cpu
