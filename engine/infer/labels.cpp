#include "engine/infer/labels.h"

#include <cmath>
#include <set>

#include "engine/infer/sampling.h"

namespace loramuon {

LabelTrie::LabelTrie(const std::vector<TokenList>& labels) {
  std::vector<std::pair<TokenList, Index>> sorted;
  sorted.reserve(labels.size());
  for (const TokenList& label : labels) sorted.emplace_back(label, std::ssize(sorted));
  std::ranges::sort(sorted);
  add_node(sorted);
}

Index LabelTrie::add_node(Sorted labels) {
  const Index index = std::ssize(nodes_);
  const TokenList& first = labels.front().first;
  const auto fork = std::ranges::mismatch(first, labels.back().first).in1;
  nodes_.push_back({.path = {first.begin(), fork}});
  if (fork == first.end()) {
    nodes_[index].label = labels.front().second;
    return index;
  }
  const Index depth = fork - first.begin();
  depth_ = std::max(depth_, depth);
  while (!labels.empty()) {
    const Token token = labels.front().first[depth];
    const auto others = std::ranges::find_if(
        labels, [&](const auto& label) { return label.first[depth] != token; });
    const Index child = add_node({labels.begin(), others});
    nodes_[index].next_tokens.push_back(token);
    nodes_[index].children.push_back(child);
    labels = {others, labels.end()};
  }
  return index;
}

TokenList LabelTrie::deciding_tokens() const {
  std::set<Token> tokens;
  for (const Node& fork : nodes_) tokens.insert(fork.next_tokens.begin(), fork.next_tokens.end());
  return {tokens.begin(), tokens.end()};
}

LabelDecoder::LabelDecoder(const LabelTrie& trie, TokenList prompt, double temperature,
                           const Random& random)
    : Decoder(std::move(prompt), trie.depth()),
      trie_(trie),
      prompt_length_(tokens.size()),
      temperature_(temperature),
      random_(random) {
  move_to({});
}

void LabelDecoder::move_to(const Candidate& candidate) {
  current_ = candidate;
  const LabelTrie::Node& node = trie_.node(candidate.node);
  is_done = node.children.empty();
  tokens.resize(prompt_length_);
  tokens.insert(tokens.end(), node.path.begin(), node.path.end());
}

void LabelDecoder::advance(const Prediction& prediction) {
  const LabelTrie::Node& fork = trie_.node(current_.node);
  const std::vector<float> logits = prediction.logits_of(fork.next_tokens);
  const double largest = std::ranges::max(logits);
  double total = 0;
  for (const float logit : logits) total += std::exp(logit - largest);
  const auto child = [&](Index i) {
    return Candidate{current_.log_probability + logits[i] - largest - std::log(total),
                     fork.children[i]};
  };
  if (temperature_ > 0)
    return move_to(child(pick_token(logits, {temperature_}, random_.uniform())));

  // Going on from a node only lowers its probability, so the first leaf to lead is the best.
  for (Index i = 0; i < std::ssize(logits); ++i) frontier_.push(child(i));
  move_to(frontier_.top());
  frontier_.pop();
}

}  // namespace loramuon
