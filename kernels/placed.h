#pragma once

#include <cstdlib>
#include <memory>

#include "kernels/arena.h"
#include "kernels/device.h"

namespace loramuon {

// The memory that T(arenas, args...) would take.
template <class T, class... Args>
Arenas measure(const Args&... args) {
  Arenas arenas;
  const T dry_run(arenas, args...);
  return arenas;
}

// Refuses a job that cannot fit, before anything is allocated.
inline void require_memory(const Device& device, Index bytes) {
  constexpr double kGigabyte = 1e9;
  if (bytes <= device.available_bytes()) return;
  throw InputError(
      "the job needs {:.1f} GB of memory and {} has {:.1f} GB: lower train.micro_batch_size, "
      "train.sequence_length, model.width, model.layers or lora.rank, or set train.recompute",
      static_cast<double>(bytes) / kGigabyte, device.description(),
      static_cast<double>(device.available_bytes()) / kGigabyte);
}

// A T(arenas, args...) together with the one allocation that holds all its tensors. Tests set
// LORAMUON_POISON_SCRATCH, so that a read of scratch memory that nothing wrote gives NaN.
template <class T>
class Placed {
 public:
  template <class... Args>
  explicit Placed(Device& device, const Args&... args) {
    const Arenas needs = measure<T>(args...);
    require_memory(device, needs.bytes());
    memory_ = device.allocate(needs.bytes());
    const auto start = reinterpret_cast<std::uintptr_t>(memory_.get());
    Arena whole(Tensor::dense(start, 1, 1, needs.bytes() / size_of(DType::f32)));
    const Tensor lasting = whole.take(1, needs.lasting.bytes() / size_of(DType::f32));
    const Tensor scratch = whole.take(1, needs.scratch.bytes() / size_of(DType::f32));
    device.zero(lasting);
    if (std::getenv("LORAMUON_POISON_SCRATCH") != nullptr) device.fill_with_nan(scratch);
    Arenas arenas{Arena(lasting), Arena(scratch)};
    object_ = std::make_unique<T>(arenas, args...);
  }

  T* operator->() const { return object_.get(); }
  T& operator*() const { return *object_; }

 private:
  Memory memory_;
  std::unique_ptr<T> object_;
};

}  // namespace loramuon
