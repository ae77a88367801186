#pragma once

#include <atomic>

#include "kernels/tensor.h"

namespace loramuon {

// Items that threads take in turn. Cores differ in speed, so each thread begins with the item of
// its own number, and then whoever is free takes the next.
class WorkQueue {
 public:
  WorkQueue(Index items, Index takers) : items_(items), next_(takers) {}

  template <class Work>
  void take(Index taker, const Work& work) {
    for (Index item = taker; item < items_; item = next_++) work(item);
  }

 private:
  Index items_;
  std::atomic<Index> next_;
};

}  // namespace loramuon
