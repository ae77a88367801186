// Working memory that the CPU's kernels keep from one call to the next.
#pragma once

#include <atomic>
#include <vector>

#include "kernels/tensor.h"

namespace loramuon::cpu {

constexpr Index kCacheLine = 64;  // bytes

// Memory of the calling thread for one `Purpose`. It only grows, so after the first step of a run
// nothing is allocated.
template <class Purpose, class T = float>
T* thread_scratch(Index count) {
  thread_local std::vector<T> memory;
  if (std::ssize(memory) < count + kCacheLine) memory.resize(count + kCacheLine);
  const auto address = reinterpret_cast<std::intptr_t>(memory.data());
  return reinterpret_cast<T*>(round_up(address, kCacheLine));
}

// Counters that threads share, each in a cache line of its own.
class Counters {
 public:
  template <class Purpose>
  static Counters zeroed(Index count) {
    const Counters counters(thread_scratch<Purpose, Index>(count * kApart));
    for (Index i = 0; i < count; ++i) counters.values_[i * kApart] = 0;
    return counters;
  }
  std::atomic_ref<Index> operator[](Index i) const { return std::atomic_ref(values_[i * kApart]); }

 private:
  static constexpr Index kApart = kCacheLine / sizeof(Index);
  explicit Counters(Index* values) : values_(values) {}
  Index* values_;
};

}  // namespace loramuon::cpu
