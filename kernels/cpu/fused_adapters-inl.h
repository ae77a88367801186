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
    for (Index i = 0; i < stack.out.batch; ++i) take(matrix_of(stack, i));
  }
}

// The adapters' GEMMs that line up with the groups and the panels of `op`: all of a kind, or none.
inline AdapterGemms fusable_adapters(const Matmul& op) {
  AdapterGemms fused = *op.adapters;
  for_each_matrix(op.adapters->down, [&](const Matmul& down) {
    if (first_column(down.a, op.a) % kGroup != 0 || down.out.cols % kShortGroup != 0)
      fused.down = {};
  });
  for_each_matrix(op.adapters->up, [&](const Matmul& up) {
    if (first_column(up.out, op.out) % kIntegerPanel != 0 || up.out.cols % kIntegerPanel != 0 ||
        up.beta != 1)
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
      pieces += ceil_div(end - begin, kGroup) * ceil_div(down.out.cols, kIntegerPanel);
    });
    parts_ = {parts, static_cast<std::size_t>(used)};
    right_ = thread_scratch<DownProjections, RoundedPanel>(pieces);
    parallel_for(pieces, 4 * kGroup * kIntegerPanel, threads, [&](Index begin, Index end) HWY_ATTR {
      for (Index piece = begin; piece < end; ++piece) round_piece(piece);
    });
  }

  void multiply(Index row, const RoundedRows* left) const {
    PackedLookahead none(right_, 0, 1);
    for (const Part& part : parts_) {
      for (Index panel = 0; panel * kIntegerPanel < part.op.out.cols; ++panel)
        multiply_rounded<Dots>(part.op, row, panel, left + part.first_group,
                               right_ + part.first_piece, none);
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
    const Index column = (piece - part->first_piece) / groups * kIntegerPanel;
    round_columns<Dots>(right_ + piece, 1,
                        b.slice_rows(k, std::min(kGroup, b.rows - k))
                            .slice_cols(column, std::min(kIntegerPanel, b.cols - column)));
  }

  std::span<const Part> parts_;
  RoundedPanel* right_;
};

// The left sides of the up projections, which are the adapters' hidden values, in short groups.
class RoundedHidden {
 public:
  struct Part {
    Matmul op;  // one short group of an up projection's K
    ShortRow* rows;
  };

  explicit RoundedHidden(std::span<const Matmul> stacks) {
    if (stacks.empty()) return;
    Index count = 0;
    for (const Matmul& stack : stacks)
      count += stack.out.batch * ceil_div(stack.a.cols, kShortGroup);
    Part* part = thread_scratch<RoundedHidden, Part>(count);
    parts_ = {part, static_cast<std::size_t>(count)};
    const Index room = round_up(stacks.front().out.rows, kRowsInATile);
    auto* rows = thread_scratch<RoundedHidden, ShortRow>(count * room);
    for_each_matrix(stacks, [&](const Matmul& up) {
      for (Index k = 0; k < up.a.cols; k += kShortGroup, rows += room)
        *part++ = {part_of_k(up, {k, std::min(kShortGroup, up.a.cols - k)}), rows};
    });
  }

  template <class Dots>
  void round(Index first, Index count) const {
    for (const Part& part : parts_)
      round_short_rows<Dots>(part.rows + first, part.op.a.slice_rows(first, count));
  }
  std::span<const Part> parts() const { return parts_; }

 private:
  std::span<const Part> parts_;
};

// The up projections, for one block of the layer's output.
template <class Dots>
class UpProjections {
 public:
  UpProjections(const RoundedHidden& hidden, const Tensor& block) {
    ShortProduct* next =
        thread_scratch<UpProjections, ShortProduct>(std::ssize(hidden.parts()) * kPanels);
    for (Index panel = 0; panel * kIntegerPanel < block.cols; ++panel) {
      const ShortProduct* first = next;
      for (const auto& [up, rows] : hidden.parts()) {
        const Index column = first_column(block, up.out) + panel * kIntegerPanel;
        if (column < 0 || column >= up.out.cols) continue;
        round_short_columns<Dots>(next->right, up.b.slice_cols(column, kIntegerPanel), up.alpha);
        next++->left = rows;
        if (column + kBlockColumns < up.out.cols)
          Lookahead::fetch(up.b.slice_cols(column + kBlockColumns, kIntegerPanel));
      }
      products_[panel] = std::span<const ShortProduct>(first, next);
    }
  }

  std::span<const ShortProduct> of(Index panel) const { return products_[panel]; }

 private:
  static constexpr Index kPanels = kBlockColumns / kIntegerPanel;
  std::span<const ShortProduct> products_[kPanels];
};

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
