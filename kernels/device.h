#pragma once

#include <cstddef>
#include <functional>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "kernels/collectives.h"
#include "kernels/operations.h"

namespace loramuon {

// Owns a block of device memory, or of host memory that the device can copy asynchronously.
using Memory = std::unique_ptr<std::byte, std::function<void(std::byte*)>>;

// A reference to a callable that, unlike std::function, never allocates.
template <class... Args>
class Callback {
 public:
  template <class Callable>
  Callback(const Callable& callable)  // NOLINT(google-explicit-constructor)
      : callable_(&callable), call_([](const void* target, Args... args) {
          (*static_cast<const Callable*>(target))(args...);
        }) {}
  void operator()(Args... args) const { call_(callable_, args...); }

 private:
  const void* callable_;
  void (*call_)(const void*, Args...);
};

// On the host: transposes each of the [rows, cols] matrices in `values`.
std::vector<float> transposed(std::span<const float> values, Index rows, Index cols);

// The largest difference, over the largest expected size. It is infinite if a value is NaN.
double relative_error(std::span<const float> actual, std::span<const float> expected);

// Host values as a tensor, for a CPU device.
inline Tensor host_view(std::vector<float>& values, Index rows, Index cols) {
  return Tensor::dense(reinterpret_cast<std::uintptr_t>(values.data()), 1, rows, cols);
}

struct OperationTime {
  const char* name = nullptr;
  Index calls = 0;
  double seconds = 0;
};

// What a device has been asked to do so far.
struct DeviceCounters {
  Index launches = 0;  // kernels and library calls
  Index synchronizations = 0;
  Index bytes_moved = 0;
  double flops = 0;
};

// Runs operations in order, perhaps later than they are asked for. The host sees results only
// through `download` followed by `synchronize`.
class Device {
 public:
  Device() = default;
  Device(const Device&) = delete;
  Device& operator=(const Device&) = delete;
  virtual ~Device() = default;

  virtual std::string description() const = 0;
  virtual bool is_host() const = 0;
  virtual bool has_fast_bf16() const = 0;
  virtual Index available_bytes() const = 0;
  // The part of that which other programs are not using now.
  virtual Index free_bytes() const { return available_bytes(); }
  // What was found wrong when it was opened, and is being worked around.
  virtual std::string caveat() const { return ""; }

  virtual Memory allocate(Index bytes) = 0;
  virtual Memory allocate_staging(Index bytes) = 0;
  // These refuse a tensor that is not contiguous. Host memory must stay untouched until
  // `synchronize`.
  void upload(const Tensor& target, const void* source);
  void download(void* target, const Tensor& source);
  void zero(const Tensor& target);
  virtual void synchronize() = 0;

  // Returns a function that repeats `work`. The work may only queue operations on this device.
  virtual std::function<void()> record(std::function<void()> work) { return work; }

  // `work` only runs operations on stacks, and no result depends on another matrix of a stack than
  // its own. A device may then take each matrix through several of them at once.
  virtual void matrix_by_matrix(Callback<> work) { work(); }

  // Workers are the parts of a device that can each take whole sequences through the model.
  virtual Index workers() const { return 1; }
  virtual void on_workers(Index /*count*/, Callback<Device&, Index> work) { work(*this, 0); }

  virtual bool can_connect() const { return true; }
  virtual std::unique_ptr<Collectives> connect(ProcessGroup& processes) = 0;
  virtual DeviceCounters counters() const { return {}; }

  void run(const Operation& operation);

  void matmul(const Tensor& out, const Tensor& a, const Tensor& b, float alpha = 1,
              float beta = 0) {
    run(Matmul{out, a, b, alpha, beta});
  }
  void combine(const Tensor& out, Scalar alpha, const Tensor& x, Scalar beta = 0,
               const Tensor& y = {}, Scalar diagonal = 0) {
    run(Combine{out, alpha, x, beta, y, diagonal});
  }
  void copy(const Tensor& out, const Tensor& x) { combine(out, 1, x); }
  void scale(const Tensor& x, Scalar factor) { combine(x, factor, x); }
  void add_to_diagonal(const Tensor& x, Scalar value) { combine(x, 1, x, 0, {}, value); }
  void set_identity(const Tensor& out) { combine(out, 0, {}, 0, {}, 1); }
  void map(const Tensor& out, Function function, const Tensor& x, const Tensor& y = {},
           Scalar parameter = 0) {
    run(Map{out, function, x, y, parameter});
  }
  void norms(const Tensor& out, const Tensor& x) { run(Reduce{out, Reduction::norm, x}); }

  // Blocking copies of a contiguous tensor, with the host side in row-major order.
  void write(const Tensor& target, std::span<const float> values);
  void write(const Tensor& target, std::span<const std::int32_t> values);
  std::vector<float> read(const Tensor& source);
  // With bytes that are NaN in every floating-point type.
  void fill_with_nan(const Tensor& flat);

  // While profiling, each operation is waited for and timed.
  virtual void set_profiling(bool enabled);
  virtual std::vector<OperationTime> profile() const { return times_; }

 protected:
  virtual void execute(const Operation& operation) = 0;
  virtual void upload_bytes(const Tensor& target, const void* source) = 0;
  virtual void download_bytes(void* target, const Tensor& source) = 0;
  virtual void zero_bytes(const Tensor& target) = 0;

 private:
  std::vector<OperationTime> times_;  // empty unless profiling
};

}  // namespace loramuon
