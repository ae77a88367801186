// The merges of byte-pair encoding.
#pragma once

#include <unordered_map>

#include "data/tokenizer/tokenizer.h"

namespace loramuon {

constexpr Token kLargestId = 1 << 24;

class Merges {
 public:
  // In the order of their ranks.
  void add(Token left, Token right, Token result) {
    merges_[pair_key(left, right)] = {added_++, result};
  }
  // Applies the lowest-ranked, leftmost merge until none is left.
  TokenList apply(const TokenList& word) const;

 private:
  struct Merge {
    Index rank;
    Token result;
  };
  static Index pair_key(Token left, Token right) { return Index{left} * kLargestId + right; }

  std::unordered_map<Index, Merge> merges_;
  Index added_ = 0;
};

}  // namespace loramuon
