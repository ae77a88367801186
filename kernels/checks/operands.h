// The random tensors of the conformance cases.
#pragma once

#include "kernels/device.h"
#include "kernels/random.h"
#include "numbers/encoding.h"

namespace loramuon {

// The bytes of that many finite values, of any type.
inline std::string random_blocks(Random& random, DType dtype, Index values) {
  if (!is_quantized(dtype)) return encode(dtype, random.normals(values));
  std::string bytes(bytes_in(dtype, values), '\0');
  for (char& byte : bytes) byte = static_cast<char>(random.below(256));
  // Wherever some type has a scale, make one that is between 2^-7 and 2^-3 in size.
  const auto tame = [&](Index place) {
    bytes[place + 1] = static_cast<char>((bytes[place + 1] & 0x8f) | 0x20);
  };
  for (Index start = 0; start < std::ssize(bytes); start += size_of(dtype)) {
    for (const Index place : {Index{0}, Index{2}, size_of(dtype) - 4, size_of(dtype) - 2})
      tame(start + place);
  }
  return bytes;
}

// Makes the same random tensors on any device, each in an allocation of its own.
class Operands {
 public:
  // With `in_bf16`, activations are bf16 on a GPU, and on the CPU the same values as floats.
  Operands(Device& device, bool in_bf16) : device_(device), in_bf16_(in_bf16) {}

  Tensor holding(const std::vector<float>& values, Index batch, Index rows, Index cols,
                 DType dtype = DType::f32) {
    const Tensor tensor = compared_.emplace_back(allocate(batch, rows, cols, dtype));
    device_.write(tensor, values);
    return tensor;
  }
  Tensor stack(Index batch, Index rows, Index cols, bool column_major = false,
               DType dtype = DType::f32) {
    if (column_major) return stack(batch, cols, rows, false, dtype).t();
    return holding(random_.normals(batch * rows * cols), batch, rows, cols, dtype);
  }
  // A matrix of random blocks, which is not compared.
  Tensor blocks(DType dtype, Index rows, Index cols) {
    const Tensor tensor = allocate(1, rows, cols, dtype);
    const std::string bytes = random_blocks(random_, dtype, rows * cols);
    device_.upload(tensor, bytes.data());
    device_.synchronize();
    return tensor;
  }
  // Inside wider rows, whose other columns must stay as they are.
  Tensor rows(Index count, Index cols, Index batch = 1) {
    constexpr Index kMargin = 8;
    std::vector<float> values = random_.normals(batch * count * (cols + kMargin));
    if (in_bf16_) values = decode(DType::bf16, encode(DType::bf16, values));
    const DType dtype = in_bf16_ && !device_.is_host() ? DType::bf16 : DType::f32;
    return holding(values, batch, count, cols + kMargin, dtype).slice_cols(kMargin, cols);
  }
  // As a KV cache: like other activations, or else in bf16 on every device.
  Tensor cache(Index count, Index cols, bool is_narrow) {
    return is_narrow ? stack(1, count, cols, false, DType::bf16) : rows(count, cols);
  }
  Tensor positive(Index batch, Index rows, Index cols) {
    std::vector<float> values = random_.normals(batch * rows * cols);
    for (float& value : values) value = std::max(0.0F, value + 1);
    return holding(values, batch, rows, cols);
  }
  // Symmetric, with a heavy diagonal, so that either triangle is well conditioned.
  Tensor square(Index batch, Index size) {
    std::vector<float> values = random_.normals(batch * size * size);
    const std::vector<float> mirrored = transposed(values, size, size);
    for (Index i = 0; i < std::ssize(values); ++i) {
      values[i] += mirrored[i] + (i % size == i / size % size ? static_cast<float>(size + 8) : 0);
    }
    return holding(values, batch, size, size);
  }
  Tensor ids(Index count, Index low, Index high) {
    std::vector<std::int32_t> values(count);
    for (auto& value : values) value = static_cast<std::int32_t>(low + random_.below(high - low));
    values.back() = static_cast<std::int32_t>(low);
    return integers(values, 1);
  }
  Tensor integers(const std::vector<std::int32_t>& values, Index cols) {
    const Tensor tensor = allocate(1, std::ssize(values) / cols, cols, DType::i32);
    device_.write(tensor, values);
    return tensor;
  }
  // Inside wider rows, with heads of that size whose RMS is near 1.
  Tensor unit_heads(Index count, Index heads, Index size) {
    const Tensor x = rows(count, heads * size);
    std::vector<float> signs = random_.normals(compared_.back().size());
    for (float& value : signs) value = value < 0 ? -1 : 1;
    device_.write(compared_.back(), signs);
    return x;
  }
  Tensor room_for_ids(Index batch, Index rows) { return allocate(batch, rows, 1, DType::i32); }
  void run(const Operation& operation) { device_.run(operation); }
  void run_together(const std::vector<Operation>& operations) {
    device_.matrix_by_matrix([&] {
      for (const Operation& operation : operations) run(operation);
    });
  }
  void ignore_last() { compared_.pop_back(); }

  std::vector<std::vector<float>> contents() const {
    std::vector<std::vector<float>> all;
    all.reserve(compared_.size());
    for (const Tensor& tensor : compared_) all.push_back(device_.read(tensor));
    return all;
  }

 private:
  Tensor allocate(Index batch, Index rows, Index cols, DType dtype) {
    const Memory& memory =
        memory_.emplace_back(device_.allocate(bytes_in(dtype, batch * rows * cols)));
    return Tensor::dense(reinterpret_cast<std::uintptr_t>(memory.get()), batch, rows, cols, dtype);
  }

  Device& device_;
  bool in_bf16_;
  Random random_{1};
  std::vector<Memory> memory_;
  std::vector<Tensor> compared_;
};

}  // namespace loramuon
