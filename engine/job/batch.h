#pragma once

#include "data/corpus/dataset.h"

namespace loramuon {

// The examples of one step. Every rank has all of them.
struct Batch {
  std::vector<Example> examples;
  // Neighbours that answer one prompt form a group, which stays on one rank and shares the prompt's
  // rows. Empty if each example stands alone.
  std::vector<Index> group_sizes;

  void add(const Dataset& data, const Sequence& sequence) {
    data.read(sequence, examples.emplace_back());
  }
  Index size() const { return std::ssize(examples); }
  Index input_tokens() const {
    Index tokens = 0;
    for (const Example& example : examples) tokens += std::ssize(example.ids) - 1;
    return tokens;
  }
  Index targets() const {
    Index count = 0;
    for (const Example& example : examples) count += std::ranges::count(example.targets, 1);
    return count;
  }
};

// For each example of a batch, log p(its targets): the sum over them.
using LogProbs = std::vector<float>;

inline Example answer_to(std::span<const Token> prompt, std::span<const Token> answer) {
  Example example{{prompt.begin(), prompt.end()}, std::vector<std::uint8_t>(prompt.size())};
  example.ids.insert(example.ids.end(), answer.begin(), answer.end());
  example.targets.resize(example.ids.size(), 1);
  return example;
}

}  // namespace loramuon
