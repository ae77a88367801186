#include "kernels/device.h"
#include "numbers/encoding.h"

#include <algorithm>
#include <chrono>
#include <cmath>
#include <stdexcept>

namespace loramuon {
namespace {

void require_whole(const Tensor& tensor, Index values) {
  if (!tensor.contiguous() || tensor.size() != values) {
    throw std::logic_error(tensor.describe() + " is not a contiguous run of " +
                           std::to_string(values) + " values");
  }
}

}  // namespace

std::vector<float> transposed(std::span<const float> values, Index rows, Index cols) {
  constexpr Index kBand = 16;  // rows read together, so that each cache line is written whole
  std::vector<float> result(values.size());
  for (Index start = 0; start < std::ssize(values); start += rows * cols) {
    for (Index band = 0; band < rows; band += kBand) {
      for (Index j = 0; j < cols; ++j) {
        for (Index i = band; i < std::min(band + kBand, rows); ++i) {
          result[start + j * rows + i] = values[start + i * cols + j];
        }
      }
    }
  }
  return result;
}

double relative_error(std::span<const float> actual, std::span<const float> expected) {
  double largest = 1e-30;
  double error = 0;
  for (std::size_t i = 0; i < expected.size(); ++i) {
    const double difference = std::abs(actual[i] - expected[i]);
    if (std::isnan(difference)) return INFINITY;
    error = std::max(error, difference);
    largest = std::max<double>(largest, std::abs(expected[i]));
  }
  return error / largest;
}

void Device::run(const Operation& operation) {
  check_shapes(operation, !is_host());
  if (times_.empty()) return execute(operation);
  const auto start = std::chrono::steady_clock::now();
  execute(operation);
  synchronize();
  OperationTime& time = times_[operation.index()];
  time.name = name_of(operation);
  time.calls += 1;
  time.seconds += std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}

void Device::upload(const Tensor& target, const void* source) {
  require_whole(target, target.size());
  upload_bytes(target, source);
}

void Device::download(void* target, const Tensor& source) {
  require_whole(source, source.size());
  download_bytes(target, source);
}

void Device::zero(const Tensor& target) {
  require_whole(target, target.size());
  zero_bytes(target);
}

void Device::fill_with_nan(const Tensor& flat) {
  constexpr Index kPiece = Index{1} << 20;
  const std::vector<std::int32_t> ones(std::min(kPiece, flat.cols), -1);
  for (Index done = 0; done < flat.cols; done += kPiece)
    upload(flat.slice_cols(done, std::min(kPiece, flat.cols - done)), ones.data());
  synchronize();
}

void Device::set_profiling(bool enabled) {
  times_.assign(enabled ? std::variant_size_v<Operation> : 0, {});
}

void Device::write(const Tensor& target, std::span<const float> values) {
  require_whole(target, std::ssize(values));
  std::vector<float> reordered;
  if (target.column_major()) values = reordered = transposed(values, target.rows, target.cols);
  const std::string encoded = encode(target.dtype, values);
  upload(target, encoded.data());
  synchronize();
}

void Device::write(const Tensor& target, std::span<const std::int32_t> values) {
  require_whole(target, std::ssize(values));
  upload(target, values.data());
  synchronize();
}

std::vector<float> Device::read(const Tensor& source) {
  require_whole(source, source.size());
  std::string bytes(source.bytes(), '\0');
  download(bytes.data(), source);
  synchronize();
  std::vector<float> values = decode(source.dtype, bytes);
  if (source.column_major()) return transposed(values, source.cols, source.rows);
  return values;
}

}  // namespace loramuon
