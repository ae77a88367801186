#include "data/tokenizer/merges.h"

#include <queue>

namespace loramuon {

TokenList Merges::apply(const TokenList& word) const {
  struct Symbol {
    Token id;  // -1 once merged into its left neighbour
    Index previous, next;
  };
  std::vector<Symbol> symbols;
  for (const Token id : word)
    symbols.push_back({id, std::ssize(symbols) - 1, std::ssize(symbols) + 1});
  const Index end = std::ssize(symbols);
  const auto merge_at = [&](Index left) -> const Merge* {
    if (left < 0 || symbols[left].id < 0 || symbols[left].next == end) return nullptr;
    const auto found = merges_.find(pair_key(symbols[left].id, symbols[symbols[left].next].id));
    return found != merges_.end() ? &found->second : nullptr;
  };
  using Candidate = std::pair<Index, Index>;  // rank, position
  std::priority_queue<Candidate, std::vector<Candidate>, std::greater<>> queue;
  const auto offer = [&](Index left) {
    if (const Merge* merge = merge_at(left)) queue.emplace(merge->rank, left);
  };
  for (Index left = 0; left < end; ++left) offer(left);
  while (!queue.empty()) {
    const auto [rank, left] = queue.top();
    queue.pop();
    const Merge* merge = merge_at(left);
    if (merge == nullptr || merge->rank != rank) continue;  // a neighbour has changed since
    Symbol& right = symbols[symbols[left].next];
    symbols[left] = {merge->result, symbols[left].previous, right.next};
    right.id = -1;
    if (right.next != end) symbols[right.next].previous = left;
    offer(symbols[left].previous);
    offer(left);
  }
  TokenList ids;
  for (Index i = 0; i < end; i = symbols[i].next) ids.push_back(symbols[i].id);
  return ids;
}

}  // namespace loramuon
