// Reads weights that are held in blocks, or as f16.
#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/expansion.cpp"
#include <hwy/foreach_target.h>

#include <array>

#include "kernels/cpu/simd-inl.h"
#include "numbers/blocks.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {
namespace {

using Words = hn::RebindToSigned<Full>;

struct WidenByVector {
  float operator()(const std::uint8_t* bytes) const {
    return hn::GetLane(load(Single(), reinterpret_cast<const Half*>(bytes)));
  }
};

constexpr auto kNonlinearLevels = [] {
  std::array<float, 16> levels{};
  for (unsigned bits = 0; bits < levels.size(); ++bits)
    levels[bits] = static_cast<float>(BlockRun::nonlinear_level(bits));
  return levels;
}();

// BlockRun::level, for a vector of values from `i` on.
template <DType kType>
HWY_INLINE Vector levels(const BlockRun& run, Index i) {
  const Words d;
  if constexpr (BlockRun::has_bytes(kType)) {
    const auto* bytes = reinterpret_cast<const std::int8_t*>(run.low) + i;
    return hn::ConvertTo(Full(),
                         hn::PromoteTo(d, hn::LoadU(hn::Rebind<std::int8_t, Full>(), bytes)));
  }
  const auto bits = [&](const std::uint8_t* bytes, unsigned shift, unsigned mask) HWY_ATTR {
    const auto words = hn::PromoteTo(d, hn::LoadU(hn::Rebind<std::uint8_t, Full>(), bytes + i));
    return hn::And(hn::ShiftRightSame(words, static_cast<int>(shift)), hn::Set(d, mask));
  };
  constexpr int kLowBits = BlockRun::low_bits(kType);
  auto level = bits(run.low, run.low_shift, (1U << kLowBits) - 1);
  if constexpr (BlockRun::is_nonlinear(kType)) {
    return hn::GatherIndex(Full(), kNonlinearLevels.data(), level);
  } else if constexpr (BlockRun::packs_high(kType)) {
    const auto high = hn::Shr(hn::Set(d, run.packed_high() << 4U), hn::Iota(d, i));
    level = hn::Or(level, hn::And(high, hn::Set(d, 16)));
  } else if constexpr (BlockRun::high_mask(kType) != 0) {
    level = hn::Or(
        level, hn::ShiftLeft<kLowBits>(bits(run.high, run.high_shift, BlockRun::high_mask(kType))));
  }
  return hn::ConvertTo(Full(), level);
}

template <DType kType>
HWY_INLINE Vector values(const BlockRun& run, Index i) {
  return hn::MulAdd(hn::Set(Full(), run.scale), levels<kType>(run, i), hn::Set(Full(), run.offset));
}

template <DType kType>
HWY_FLATTEN void expand_blocks(float* out, const Tensor& source) {
  const Tensor x = source;  // a copy that the stores below cannot alias
  const Index end = x.skipped + x.cols;
  for (Index row = 0; row < x.rows; ++row, out += x.cols) {
    const auto* line = x.data<std::uint8_t>() + bytes_in(kType, row * x.row_stride);
    for (Index first = x.skipped / kRunLength * kRunLength; first < end; first += kRunLength) {
      const BlockRun run = run_holding(kType, line, first, WidenByVector());
      if (first >= x.skipped && first + kRunLength <= end) {
        for (Index i = 0; i < kRunLength; i += kLanes)
          hn::StoreU(values<kType>(run, i), Full(), out + (first - x.skipped) + i);
        continue;
      }
      for (Index i = std::max(first, x.skipped); i < std::min(first + kRunLength, end); ++i)
        out[i - x.skipped] = run.value(kType, i - first);
    }
  }
}

// One block against as many of `x`, added to `sum`.
template <DType kType>
HWY_INLINE Vector add_block(Vector sum, const std::uint8_t* block, const float* x) {
  const Full d;
  // Where the offset is 0 the scale can wait for the end of the block.
  constexpr bool kScalesLast = kType == DType::q8_0;
  Vector own = hn::Zero(d);
  constexpr unsigned kRuns = block_length(kType) / kRunLength;
#pragma GCC unroll 16
  for (unsigned index = 0; index < kRuns; ++index, x += kRunLength) {
    const BlockRun run = run_in_block(kType, block, index, WidenByVector());
    for (Index i = 0; i < kRunLength; i += kLanes)
      own = hn::MulAdd(kScalesLast ? levels<kType>(run, i) : values<kType>(run, i),
                       hn::LoadU(d, x + i), own);
  }
  return kScalesLast ? hn::MulAdd(hn::Set(d, WidenByVector()(block)), own, sum) : hn::Add(sum, own);
}

template <DType kType>
HWY_FLATTEN float dot_with_blocks(const float* x, const std::uint8_t* block, Index count) {
  constexpr Index kBytesAhead = 2048;  // the hardware stops fetching at the end of each page
  Vector sum = hn::Zero(Full());
  for (Index k = 0; k < count; k += block_length(kType), block += size_of(kType)) {
    for (Index line = 0; line < size_of(kType); line += kCacheLine)
      __builtin_prefetch(block + kBytesAhead + line);
    sum = add_block<kType>(sum, block, x + k);
  }
  return sum_of_lanes(sum);
}

}  // namespace

void expand_rows(float* out, const Tensor& x) {
  with_block_type(x.dtype, [&](auto type) { expand_blocks<type>(out, x); });
  for (Index row = 0; row < x.rows && x.dtype == DType::f16; ++row) {
    const Half* line = x.row<Half>(row);
    for_each_vector(x.cols, [&](auto d, Index i) HWY_ATTR {
      hn::StoreU(load(d, line + i), d, out + row * x.cols + i);
    });
  }
}

void multiply_by_stored_columns(const Matmul& op) {
  auto dot_with = dot_with_blocks<DType::q8_0>;
  with_block_type(op.b.dtype, [&](auto type) { dot_with = dot_with_blocks<type>; });
  const Index stride = bytes_in(op.b.dtype, op.b.col_stride);
  for (Index column = 0; column < op.out.cols; ++column) {
    for (Index row = 0; row < op.out.rows; ++row) {
      float& out = op.out.row(row)[column];
      out = op.alpha *
                dot_with(op.a.row(row), op.b.data<std::uint8_t>() + column * stride, op.a.cols) +
            (op.beta != 0 ? op.beta * out : 0);
    }
  }
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace loramuon::cpu {

HWY_EXPORT(expand_rows);
HWY_EXPORT(multiply_by_stored_columns);

Tensor expand(float* memory, const Tensor& x) {
  const Tensor lines = x.column_major() ? x.t() : x;
  HWY_DYNAMIC_DISPATCH(expand_rows)(memory, lines);
  const Tensor copy = view(memory, lines.rows, lines.cols);
  return x.column_major() ? copy.t() : copy;
}

bool try_expanding_dots(const Matmul& op) {
  const bool suits = is_quantized(op.b.dtype) && op.precision != Precision::bf16 &&
                     op.out.rows < 4 && op.a.col_stride == 1 && op.b.row_stride == 1 &&
                     op.b.skipped == 0 && op.a.cols % block_length(op.b.dtype) == 0;
  if (suits) HWY_DYNAMIC_DISPATCH(multiply_by_stored_columns)(op);
  return suits;
}

}  // namespace loramuon::cpu
#endif
