// The GEMMs of adapters, inside a layer's GEMM in integers: see AdapterGemms. Guarded as simd-inl.h
// is.
#if defined(LORAMUON_FUSED_ADAPTERS_INL) == defined(HWY_TARGET_TOGGLE)
#ifdef LORAMUON_FUSED_ADAPTERS_INL
#undef LORAMUON_FUSED_ADAPTERS_INL
#else
#define LORAMUON_FUSED_ADAPTERS_INL
#endif

#include "kernels/adapter_gemms.h"
#include "kernels/cpu/integer_tiles-inl.h"
#include "kernels/cpu/partition.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {

// The column of `whole` at which `part` begins.
inline Index first_column(const Tensor& part, const Tensor& whole) {
  return part.data() - whole.data();
}

// Calls take(one GEMM) for each matrix of each stack.
template <class Take>
void for_each_matrix(std::span<const Matmul> stacks, const Take& take) {
  for (const Matmul& stack : stacks) {
    for (Index i = 0; i < stack.out.batch; ++i)
      take(Matmul{stack.out.matrix(i), stack.a.matrix(i), stack.b.matrix(i), stack.alpha,
                  stack.beta, stack.precision});
  }
}

// The adapters' GEMMs that line up with the groups and the panels of `op`: all of a kind, or none.
inline AdapterGemms fusable_adapters(const Matmul& op) {
  AdapterGemms fused = *op.adapters;
  for_each_matrix(op.adapters->down, [&](const Matmul& down) {
    if (first_column(down.a, op.a) % kGroup != 0 || down.out.cols % kPanel != 0) fused.down = {};
  });
  for_each_matrix(op.adapters->up, [&](const Matmul& up) {
    if (first_column(up.out, op.out) % kPanel != 0 || up.out.cols % kPanel != 0 ||
        up.precision != Precision::fp32)
      fused.up = {};
  });
  return fused;
}

// The down projections, in one part of K. They multiply each tile of rows as soon as it is rounded.
template <class Dots>
class DownProjections {
 public:
  // `a` is that part of the layer's input.
  DownProjections(std::span<const Matmul> stacks, const Tensor& a, Index threads) {
    Index count = 0;
    for (const Matmul& stack : stacks) count += stack.out.batch;
    Part* parts = thread_scratch<DownProjections, Part>(count);
    Index used = 0;
    Index pieces = 0;
    for_each_matrix(stacks, [&](const Matmul& down) {
      const Index offset = first_column(down.a, a);
      const Index begin = std::max<Index>(offset, 0);
      const Index end = std::min(offset + down.a.cols, a.cols);
      if (begin >= end) return;
      parts[used++] = {part_of_k(down, {begin - offset, end - begin}), begin / kGroup, pieces};
      pieces += ceil_div(end - begin, kGroup) * (down.out.cols / kPanel);
    });
    parts_ = {parts, static_cast<std::size_t>(used)};
    right_ = thread_scratch<DownProjections, RoundedPanel>(pieces);
    parallel_for(pieces, 4 * kGroup * kPanel, threads, [&](Index begin, Index end) HWY_ATTR {
      for (Index piece = begin; piece < end; ++piece) round_piece(piece);
    });
  }

  void multiply(Index row, const RoundedRows& left) const {
    Lookahead none;
    for (const Part& part : parts_) {
      for (Index panel = 0; panel < part.op.out.cols / kPanel; ++panel)
        multiply_rounded<Dots>(part.op, row, panel, left, right_ + part.first_piece, none,
                               part.first_group);
    }
  }

 private:
  struct Part {
    Matmul op;
    Index first_group, first_piece;
  };

  // A piece is one group of one panel of a part's `b`.
  void round_piece(Index piece) const {
    const Part* part = &parts_.back();
    while (part->first_piece > piece) --part;
    const Tensor& b = part->op.b;
    const Index groups = ceil_div(b.rows, kGroup);
    const Index k = (piece - part->first_piece) % groups * kGroup;
    const Index column = (piece - part->first_piece) / groups * kPanel;
    round_columns<Dots>(right_ + piece, 1,
                        b.slice_rows(k, std::min(kGroup, b.rows - k)).slice_cols(column, kPanel));
  }

  std::span<const Part> parts_;
  RoundedPanel* right_;
};

// The up projections, in fp32, for one block of the layer's output.
class UpProjections {
 public:
  UpProjections(std::span<const Matmul> stacks, const Tensor& block) {
    Index count = 0;
    Index depth = 0;
    for (const Matmul& stack : stacks) {
      count += kBlockColumns / kPanel;
      depth += stack.a.cols;
    }
    Strip* strips = thread_scratch<UpProjections, Strip>(count);
    float* panel = thread_scratch<UpProjections>(depth * kBlockColumns);
    std::size_t used = 0;
    for_each_matrix(stacks, [&](const Matmul& up) HWY_ATTR {
      const Index offset = first_column(block, up.out);
      for (Index column = std::max<Index>(offset, 0);
           column < std::min(offset + block.cols, up.out.cols); column += kPanel) {
        pack_panel(panel, kPanel, up.b.slice_cols(column, kPanel));
        strips[used++] = {up.out.data() + column,
                          up.a.data(),
                          panel,
                          up.out.row_stride,
                          up.a.row_stride,
                          1,
                          kPanel,
                          up.a.cols,
                          up.alpha,
                          up.beta};
        panel += up.a.cols * kPanel;
      }
    });
    strips_ = {strips, used};
  }

  void multiply(Index row, Index rows) const {
    for (Strip strip : strips_) {
      strip.out += row * strip.out_stride;
      strip.a += row * strip.a_row_stride;
      multiply_strip(strip, rows, kPanel);
    }
  }

 private:
  std::span<const Strip> strips_;
};

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
