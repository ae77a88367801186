// GEMMs in 8-bit integers, on groups that rounding-inl.h makes.
#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/integer_matmul.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/cpu_device.h"
#include "kernels/cpu/fused_adapters-inl.h"
#include "kernels/cpu/weight_blocks.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {
namespace {

constexpr Index kPanelsAtATime = kBlockColumns / kIntegerPanel;

// How many times the tiles of a block fetch ahead: once for each group.
Index fetches_in(const WeightBlock& block) {
  return ceil_div(block.stripe.count, kRowsInATile) * ceil_div(block.op.b.cols, kIntegerPanel) *
         ceil_div(block.op.a.cols, kGroup);
}

// A few panels of `b` stay in L2, while all tiles of rows pass them. `next` is fetched meanwhile.
template <class Dots, class Ahead>
void multiply_block(const WeightBlock& block, const RoundedRows* left, const RoundedPanel* right,
                    Ahead next, const RoundedHidden& hidden) {
  constexpr Index kRowsAtATime = 2 * kRowsInATile;
  const Matmul& op = block.op;
  const Index panels = ceil_div(op.b.cols, kIntegerPanel);
  const Index groups = ceil_div(op.a.cols, kGroup);
  const UpProjections<Dots> up(hidden, op.out);
  block.for_each_chunk(kRowsAtATime, [&](Index first, Index rows) HWY_ATTR {
    for (Index row = first; row < first + rows; row += kRowsInATile) {
      for (Index panel = 0; panel < panels; ++panel)
        multiply_rounded<Dots>(op, row, panel, left + row / kRowsInATile * groups, right, next,
                               up.of(panel));
    }
  });
}

// Weights that were rounded beforehand lie as [the parts of K, panels, that part's groups].
class PackedPanels {
 public:
  explicit PackedPanels(const Tensor& b)
      : start_(b.data<RoundedPanel>()), panels_(ceil_div(b.cols, kIntegerPanel)) {}

  // `part` is a part of K.
  RoundedPanel* at(const Share& part, Index column) const {
    return start_ + part.begin / kGroup * panels_ +
           column / kIntegerPanel * ceil_div(part.count, kGroup);
  }
  // Fetches some columns, in that many steps.
  PackedLookahead lookahead(const Share& part, Index column, Index columns, Index fetches) const {
    return {at(part, column), ceil_div(columns, kIntegerPanel) * ceil_div(part.count, kGroup),
            fetches};
  }

 private:
  RoundedPanel* start_;
  Index panels_;
};

Partition parts_of_k(Index k_dim) { return {k_dim, kGroup, kMostGroups * kGroup}; }

template <class Dots>
const RoundedRows* rounded_rows(const Tensor& a, std::span<const Matmul> down_gemms,
                                const RoundedHidden& hidden, Index threads) {
  const DownProjections<Dots> down(down_gemms, a, threads);
  const Index tiles = ceil_div(a.rows, kRowsInATile);
  const Index groups = ceil_div(a.cols, kGroup);
  auto* rounded = thread_scratch<RoundedRows, RoundedRows>(tiles * groups);
  parallel_for(tiles, kRowsInATile * a.cols, threads, [&](Index begin, Index end) {
    for (Index tile = begin; tile < end; ++tile) {
      const Index row = tile * kRowsInATile;
      const Index rows = std::min(kRowsInATile, a.rows - row);
      round_rows<Dots>(rounded + tile * groups, a.slice_rows(row, rows));
      down.multiply(row, rounded + tile * groups);
      hidden.round<Dots>(row, rows);
    }
  });
  return rounded;
}

bool streams_weights(const Matmul& op) { return op.b_is_packed && op.a.rows <= kShortSide; }

// In decoding, the rows stay in L1 while each thread streams its own run of panels past them.
template <class Dots>
void multiply_few_rows(const Matmul& op, const RoundedRows* left, const PackedPanels& packed,
                       const Share& k, Index threads) {
  const Index groups = ceil_div(k.count, kGroup);
  const Index fetches = ceil_div(op.a.rows, kRowsInATile) * groups;
  parallel_for(ceil_div(op.b.cols, kIntegerPanel), k.count * kIntegerPanel, threads,
               [&](Index begin, Index end) HWY_ATTR {
                 for (Index panel = begin; panel < end; ++panel) {
                   PackedLookahead next =
                       packed.lookahead(k, (panel + 1) * kIntegerPanel, kIntegerPanel, fetches);
                   for (Index row = 0; row < op.a.rows; row += kRowsInATile)
                     multiply_rounded<Dots>(op, row, panel, left + row / kRowsInATile * groups,
                                            packed.at(k, 0), next);
                 }
               });
}

template <class Dots>
void multiply_with(const Matmul& op, const AdapterGemms& adapters, Index threads) {
  const PackedPanels packed(op.b);
  const Partition parts = parts_of_k(op.a.cols);
  for (Index i = 0; i < parts.parts; ++i) {
    const Share k = parts.part(i);
    const Matmul part = part_of_k(op, k);
    // Only in the last part are the down projections whole.
    const RoundedHidden hidden(adapters.up.first(i == parts.parts - 1 ? adapters.up.size() : 0));
    const RoundedRows* left = rounded_rows<Dots>(part.a, adapters.down, hidden, threads);
    if (streams_weights(op) && adapters.up.empty()) {
      multiply_few_rows<Dots>(part, left, packed, k, threads);
      continue;
    }
    share_weight_blocks(part, kBlockColumns, threads, [&](const WeightBlock& block) {
      const Index fetches = fetches_in(block);
      if (op.b_is_packed) {
        const Index next_columns = block.next ? block.next.cols : 0;
        return multiply_block<Dots>(block, left, packed.at(k, block.column),
                                    packed.lookahead(k, block.next_column, next_columns, fetches),
                                    hidden);
      }
      auto* right = reinterpret_cast<RoundedPanel*>(thread_scratch<RoundedPanel, std::byte>(
          kMostGroups * kPanelsAtATime * sizeof(RoundedPanel)));
      round_columns<Dots>(right, ceil_div(k.count, kGroup), block.op.b);
      multiply_block<Dots>(block, left, right, Lookahead(block.next, fetches + 1), hidden);
    });
  }
}

template <class Dots>
void pack_with(const Tensor& packed, const Tensor& piece, Index first_row, Index first_column) {
  const Partition parts = parts_of_k(packed.rows);
  for (Index i = 0; i < parts.parts; ++i) {
    const Share k = parts.part(i);
    const Index begin = std::max(k.begin, first_row);
    const Index end = std::min(k.begin + k.count, first_row + piece.rows);
    if (begin < end)
      round_columns<Dots>(PackedPanels(packed).at(k, first_column) + (begin - k.begin) / kGroup,
                          ceil_div(k.count, kGroup),
                          piece.slice_rows(begin - first_row, end - begin));
  }
}

void multiply_fused(const Matmul& op, const AdapterGemms& adapters, Index threads) {
  if (has_byte_dots(kLanes)) return multiply_with<NewerDots>(op, adapters, threads);
  // Without those instructions, this many rows take longer than the weights take to come from
  // memory. Each thread can then read all the weights, and keep to rows that are in its own cache.
  constexpr Index kFewestRowsInAStripe = 2 * kLanes;
  if (!streams_weights(op) || op.a.rows < threads * kFewestRowsInAStripe ||
      !adapters.down.empty() || !adapters.up.empty())
    return multiply_with<UsualDots>(op, adapters, threads);
  on_threads(threads, [op, threads](Index thread) HWY_ATTR {
    const auto [first, rows] = share_of(op.a.rows, thread, threads);
    Matmul stripe = op;
    stripe.a = op.a.slice_rows(first, rows);
    stripe.out = op.out.slice_rows(first, rows);
    multiply_with<UsualDots>(stripe, {}, 1);
  });
}

}  // namespace

void multiply_integers(const Matmul& op, Index threads) {
  if (op.adapters == nullptr) return multiply_fused(op, {}, threads);
  for (const auto gemms : {op.adapters->down, op.adapters->up}) {
    for (const Matmul& gemm : gemms) check_shapes(gemm, false);
  }
  const AdapterGemms fused = fusable_adapters(op);
  for (const Matmul& down : op.adapters->down.subspan(fused.down.size())) run(down, threads);
  multiply_fused(op, fused, threads);
  for (const Matmul& up : op.adapters->up.subspan(fused.up.size())) run(up, threads);
}

Index packed_size(Index rows, Index cols) {
  return ceil_div(cols, kIntegerPanel) * ceil_div(rows, kGroup) * Index{sizeof(RoundedPanel)};
}

void pack_piece(const Tensor& packed, const Tensor& piece, Index first_row, Index first_column) {
  if (has_byte_dots(kLanes)) return pack_with<NewerDots>(packed, piece, first_row, first_column);
  pack_with<UsualDots>(packed, piece, first_row, first_column);
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace loramuon::cpu {

HWY_EXPORT(multiply_integers);
HWY_EXPORT(packed_size);
HWY_EXPORT(pack_piece);

void integer_matmul(const Matmul& op, Index threads) {
  HWY_DYNAMIC_DISPATCH(multiply_integers)(op, threads);
}

Index packed_int8_bytes(Index rows, Index cols) {
  return HWY_DYNAMIC_DISPATCH(packed_size)(rows, cols);
}

void pack_int8(const Tensor& packed, const Tensor& piece, Index first_row, Index first_column) {
  HWY_DYNAMIC_DISPATCH(pack_piece)(packed, piece, first_row, first_column);
}

}  // namespace loramuon::cpu
#endif
