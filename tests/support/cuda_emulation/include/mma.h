// Stands in for CUDA's warp matrix functions, for 16 x 16 x 16 products of bf16 with sums in fp32.
// Which lane holds which element is scrambled, and differs between the three uses.
#pragma once

#include <type_traits>

#include "cuda_bf16.h"
#include "cuda_runtime.h"

namespace emulation {

enum class Use : std::uint8_t { left, right, sum };
struct Fragment {
  float held[8];
};

void load_fragment(Fragment& fragment, Use use, const __nv_bfloat16* memory, unsigned stride,
                   bool by_rows);
void store_fragment(float* memory, const Fragment& fragment, unsigned stride, bool by_rows);
void multiply_fragments(Fragment& out, const Fragment& a, const Fragment& b, const Fragment& c);

}  // namespace emulation

// NOLINTBEGIN: these names are CUDA's
namespace nvcuda::wmma {

using matrix_a = std::integral_constant<emulation::Use, emulation::Use::left>;
using matrix_b = std::integral_constant<emulation::Use, emulation::Use::right>;
using accumulator = std::integral_constant<emulation::Use, emulation::Use::sum>;
using row_major = std::true_type;
using col_major = std::false_type;
enum layout_t { mem_row_major, mem_col_major };

template <class Use, int m, int n, int k, class T, class Layout = void>
struct fragment : emulation::Fragment {
  static_assert(m == 16 && n == 16 && k == 16);
  static_assert(std::is_same_v<
                T, std::conditional_t<std::is_same_v<Use, accumulator>, float, __nv_bfloat16>>);
  fragment() { std::memset(held, 0xff, sizeof held); }
};
using Sums = fragment<accumulator, 16, 16, 16, float>;
template <class Use, class Layout>
using Operand = fragment<Use, 16, 16, 16, __nv_bfloat16, Layout>;

inline void fill_fragment(Sums& sums, float value) {
  for (float& held : sums.held) held = value;
}
template <class Use, class Layout>
void load_matrix_sync(Operand<Use, Layout>& operand, const __nv_bfloat16* memory, unsigned stride) {
  emulation::load_fragment(operand, Use::value, memory, stride, Layout::value);
}
inline void store_matrix_sync(float* memory, const Sums& sums, unsigned stride, layout_t layout) {
  emulation::store_fragment(memory, sums, stride, layout == mem_row_major);
}
template <class Left, class Right>
void mma_sync(Sums& out, const Operand<matrix_a, Left>& a, const Operand<matrix_b, Right>& b,
              const Sums& c) {
  emulation::multiply_fragments(out, a, b, c);
}

}  // namespace nvcuda::wmma
// NOLINTEND
