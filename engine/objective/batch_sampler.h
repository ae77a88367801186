#pragma once

#include <numeric>

#include "data/corpus/dataset.h"
#include "kernels/random.h"

namespace loramuon {

// The n-th training sequence of a run, from the seed and n alone: a random window of running text,
// or the next example of a shuffled epoch.
class BatchSampler {
 public:
  BatchSampler(const Dataset& data, std::uint64_t seed)
      : data_(data), seed_(seed), order_(data.has_examples() ? data.size() : 0) {}

  Sequence draw(Index n) {
    if (!data_.has_examples()) {
      return data_.choice(Random(seed_, "window", n).below(data_.choices()));
    }
    return data_.choice(draw_example(n));
  }
  // The index of that example.
  Index draw_example(Index n) {
    if (n / data_.size() != epoch_) shuffle(n / data_.size());
    return order_[n % data_.size()];
  }
  // Those of a step, which counts from 1.
  std::vector<Index> draw_examples(Index step, Index batch_size) {
    std::vector<Index> drawn;
    for (Index n = (step - 1) * batch_size; n < step * batch_size; ++n)
      drawn.push_back(draw_example(n));
    return drawn;
  }

 private:
  void shuffle(Index epoch) {
    epoch_ = epoch;
    Random random(seed_, "epoch", epoch);
    std::iota(order_.begin(), order_.end(), 0);
    for (Index i = std::ssize(order_) - 1; i > 0; --i) {
      std::swap(order_[i], order_[random.below(i + 1)]);
    }
  }

  const Dataset& data_;
  std::uint64_t seed_;
  std::vector<Index> order_;
  Index epoch_ = -1;
};

}  // namespace loramuon
