#include "data/corpus/dataset.h"

#include <algorithm>

namespace loramuon {

Dataset::Dataset(std::shared_ptr<const TokenStore> tokens, Index window)
    : tokens_(std::move(tokens)), window_(window), size_(tokens_->size()) {}

Dataset::Dataset(std::shared_ptr<const TokenStore> tokens, std::vector<Sequence> examples)
    : tokens_(std::move(tokens)), examples_(std::move(examples)) {}

Dataset Dataset::part(Index begin, Index count) const {
  if (has_examples()) {
    return {tokens_, std::vector(examples_.begin() + begin, examples_.begin() + begin + count)};
  }
  Dataset result = *this;
  result.begin_ += begin;
  result.size_ = count;
  return result;
}

Sequence Dataset::row(Index index) const {
  if (has_examples()) return examples_[index];
  return {begin_ + index * window_, std::min(window_ + 1, size_ - index * window_)};
}

void Dataset::fill(const Sequence& sequence, std::span<Token> inputs,
                   std::span<Token> targets) const {
  const Index count = sequence.length - 1;
  tokens_->copy(sequence.begin, inputs.first(count));
  tokens_->copy(sequence.begin + 1, targets.first(count));
  std::fill(inputs.begin() + count, inputs.end(), 0);
  std::fill(targets.begin() + count, targets.end(), kNoTarget);
  std::fill_n(targets.begin(), sequence.first_target - 1, kNoTarget);
}

std::string Dataset::fingerprint() const {
  constexpr Index kPiece = Index{1} << 16;
  Checksum checksum;
  TokenList piece;
  const auto add = [&](Index begin, Index count) {
    piece.resize(count);
    tokens_->copy(begin, piece);
    checksum.add(bytes_of<Token>(piece));
  };
  for (Index done = 0; done < size_; done += kPiece) {
    add(begin_ + done, std::min(kPiece, size_ - done));
  }
  for (const Sequence& example : examples_) {
    add(example.begin, example.length);
    checksum.add(bytes_of<Index>(std::vector{example.length, example.first_target}));
  }
  return checksum.hex();
}

}  // namespace loramuon
