#pragma once

#include "data/corpus/token_store.h"

namespace loramuon {

// A target that is left out of the loss.
constexpr Token kNoTarget = -1;

// A row of a batch: it predicts the tokens [first_target, length) of a run in the store.
struct Sequence {
  Index begin = 0, length = 0, first_target = 1;
};

// Either running text, from which any window may be taken, or separate examples. An example has a
// row of the batch to itself, so it never attends to another.
class Dataset {
 public:
  Dataset() = default;
  Dataset(std::shared_ptr<const TokenStore> tokens, Index window);
  Dataset(std::shared_ptr<const TokenStore> tokens, std::vector<Sequence> examples);

  bool has_examples() const { return window_ == 0; }
  // Tokens of running text, or examples.
  Index size() const { return has_examples() ? std::ssize(examples_) : size_; }
  Dataset part(Index begin, Index count) const;

  // What training draws from: every window, or every example.
  Index choices() const { return has_examples() ? size() : size_ - window_; }
  Sequence choice(Index index) const {
    return has_examples() ? examples_[index] : Sequence{begin_ + index, window_ + 1};
  }
  // What validation goes through: consecutive windows, the last one shorter, or every example.
  Index rows() const {
    return has_examples() ? size() : std::max<Index>(size_ + window_ - 2, 0) / window_;
  }
  Sequence row(Index index) const;

  // Writes one row, padded to the length of the spans.
  void fill(const Sequence& sequence, std::span<Token> inputs, std::span<Token> targets) const;
  // The same for equal contents, however the files were named or encoded.
  std::string fingerprint() const;

 private:
  std::shared_ptr<const TokenStore> tokens_;
  std::vector<Sequence> examples_;
  Index window_ = 0, begin_ = 0, size_ = 0;
};

}  // namespace loramuon
