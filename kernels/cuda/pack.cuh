// Values in device memory, fp32 or bf16, and moving them 16 bytes at a time.
#pragma once

#include <algorithm>
#include <initializer_list>

#include "kernels/cuda/launch.cuh"
#include "numbers/blocks.h"

namespace loramuon::cuda {

// The values of a row, from some column on.
struct Values {
  char* address;
  bool is_bf16;

  __device__ Values(const Tensor& x, Index matrix, Index row)
      : address(x.data<char>()), is_bf16(x.dtype == DType::bf16) {
    *this = *this + (matrix * x.batch_stride + row * x.row_stride);
  }
  // The rows of all matrices, counted through.
  __device__ Values(const Tensor& x, Index line)
      : Values(x, x.batch > 1 ? line / x.rows : 0, x.batch > 1 ? line % x.rows : line) {}

  __device__ Values operator+(Index count) const {
    Values later = *this;
    later.address += count * (is_bf16 ? 2 : 4);
    return later;
  }
  __device__ float get() const {
    return is_bf16 ? static_cast<float>(*reinterpret_cast<const BFloat16*>(address))
                   : *reinterpret_cast<const float*>(address);
  }
  __device__ void set(float value) const {
    if (is_bf16) {
      *reinterpret_cast<BFloat16*>(address) = BFloat16::from(value);
    } else {
      *reinterpret_cast<float*>(address) = value;
    }
  }
};

__device__ inline Values element(const Tensor& x, Index row, Index col) {
  return Values(x, row) + col;
}

constexpr int kPack = 8;

// One value, or kPack that start on 16 bytes, as floats in registers.
template <int kCount>
struct Pack {
  static constexpr int kSize = kCount;
  float values[kCount];

  __device__ float& operator[](int i) { return values[i]; }
  __device__ float operator[](int i) const { return values[i]; }

  __device__ static Pack load(Values from) {
    if constexpr (kCount == 1) {
      return {{from.get()}};
    } else if (from.is_bf16) {
      const uint4 pairs = *reinterpret_cast<const uint4*>(from.address);
      const auto low = [](unsigned pair) { return __uint_as_float(pair << 16U); };
      const auto high = [](unsigned pair) { return __uint_as_float(pair & 0xffff0000U); };
      return {{low(pairs.x), high(pairs.x), low(pairs.y), high(pairs.y), low(pairs.z),
               high(pairs.z), low(pairs.w), high(pairs.w)}};
    } else {
      const float4 first = reinterpret_cast<const float4*>(from.address)[0];
      const float4 second = reinterpret_cast<const float4*>(from.address)[1];
      return {{first.x, first.y, first.z, first.w, second.x, second.y, second.z, second.w}};
    }
  }
  __device__ void store(Values to) const {
    if constexpr (kCount == 1) {
      to.set(values[0]);
    } else if (to.is_bf16) {
      const auto pair = [this](int i) {
        return BFloat16::from(values[i]).bits |
               static_cast<unsigned>(BFloat16::from(values[i + 1]).bits) << 16U;
      };
      *reinterpret_cast<uint4*>(to.address) = make_uint4(pair(0), pair(2), pair(4), pair(6));
    } else {
      reinterpret_cast<float4*>(to.address)[0] =
          make_float4(values[0], values[1], values[2], values[3]);
      reinterpret_cast<float4*>(to.address)[1] =
          make_float4(values[4], values[5], values[6], values[7]);
    }
  }
};

// A team's threads share [0, count): body(zeros, i) takes the pack at i, of the type of `zeros`.
// Each element goes to the same thread in every call.
template <int kTeam, class Body>
__device__ void for_each_pack(Index count, bool aligned, const Body& body) {
  const Index member = thread_in_block() % kTeam;
  const Index packed = aligned ? count / kPack * kPack : 0;
  for (Index i = member * kPack; i < packed; i += Index{kTeam} * kPack) body(Pack<kPack>{}, i);
  for (Index i = packed + member; i < count; i += kTeam) body(Pack<1>{}, i);
}

// Whether every row of every present tensor starts on 16 bytes, or on a pack within its block.
inline bool rows_aligned(std::initializer_list<Tensor> tensors) {
  return std::all_of(tensors.begin(), tensors.end(), [](const Tensor& x) {
    if (is_quantized(x.dtype)) return x.col_stride == 1 && x.skipped % kPack == 0;
    const auto is_whole = [&](Index count, Index stride) {
      return count == 1 || bytes_in(x.dtype, stride) % 16 == 0;
    };
    return !x || (x.address % 16 == 0 && x.col_stride == 1 && is_whole(x.rows, x.row_stride) &&
                  is_whole(x.batch, x.batch_stride));
  });
}

// Element i of a stack, counted in row-major order.
struct Position {
  Index matrix, row, col;

  __device__ Position(Index its_matrix, Index its_row, Index its_col)
      : matrix(its_matrix), row(its_row), col(its_col) {}
  __device__ Position(const Tensor& shape, Index i)
      : matrix(i / shape.cols / shape.rows),
        row(i / shape.cols % shape.rows),
        col(i % shape.cols) {}
  __device__ Values in(const Tensor& x) const {
    return Values(x, matrix, row) + col * x.col_stride;
  }

  // From weights of any type.
  template <class P>
  __device__ P read(const Tensor& x) const {
    if (x.dtype == DType::f32 || x.dtype == DType::bf16) return P::load(in(x));
    const Index index =
        x.skipped + matrix * x.batch_stride + row * x.row_stride + col * x.col_stride;
    P pack;
    if (x.dtype == DType::f16) {
      for (int k = 0; k < P::kSize; ++k) pack[k] = static_cast<float>(x.data<Half>()[index + k]);
      return pack;
    }
    const BlockRun run = run_holding(x.dtype, x.data<std::uint8_t>(), index);
    for (int k = 0; k < P::kSize; ++k) pack[k] = run.value(x.dtype, index % kRunLength + k);
    return pack;
  }
};

// Calls body(the position of a pack) for each of a stack's.
template <class P, class Body>
__device__ void for_each_position(const Tensor& shape, const Body& body) {
  for_each_item<1>(shape.size() / P::kSize,
                   [&](Index item) { body(Position(shape, item * P::kSize)); });
}

// Launches choose(a pack of zeros), a kernel, with a thread for each pack of the first tensor.
template <class Choose, class... Arguments>
void launch_by_packs(Context& context, const Choose& choose, std::initializer_list<Tensor> tensors,
                     const Traffic& traffic, const Arguments&... arguments) {
  const Tensor& shape = *tensors.begin();
  const bool packs = shape.cols % kPack == 0 && rows_aligned(tensors);
  launch(context, packs ? choose(Pack<kPack>{}) : choose(Pack<1>{}),
         blocks_for_threads(shape.size() / (packs ? kPack : 1)), traffic, arguments...);
}

}  // namespace loramuon::cuda
