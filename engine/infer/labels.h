// Generation that can give only one of a closed set of answers.
#pragma once

#include <queue>

#include "engine/infer/decoder.h"
#include "kernels/random.h"

namespace loramuon {

// A trie of the labels' tokens, with a node only where they part. The tokens in between are forced,
// so they need no logits, and those after a label's last fork need no work at all.
class LabelTrie {
 public:
  struct Node {
    TokenList path;               // from the root
    TokenList next_tokens;        // empty at a leaf
    std::vector<Index> children;  // for each of those
    Index label = -1;             // at a leaf
  };

  // Each label's tokens, with its end token, so that none begins another.
  explicit LabelTrie(const std::vector<TokenList>& labels);

  const Node& node(Index index) const { return nodes_[index]; }
  // The longest path to a fork.
  Index depth() const { return depth_; }
  // Ascending: all that decide between labels.
  TokenList deciding_tokens() const;

 private:
  using Sorted = std::span<const std::pair<TokenList, Index>>;
  Index add_node(Sorted labels);

  std::vector<Node> nodes_;  // the root first
  Index depth_ = 0;
};

// A label's probability is the product of its tokens' at the forks, each among the tokens that may
// come there. Best-first search finds the most probable label, which the greedy path may miss.
class LabelDecoder final : public Decoder {
 public:
  // Above a temperature of 0 it samples a label instead.
  LabelDecoder(const LabelTrie& trie, TokenList prompt, double temperature, const Random& random);

  void advance(const Prediction& prediction) override;

  const LabelTrie::Node& leaf() const { return trie_.node(current_.node); }
  double log_probability() const { return current_.log_probability; }

 private:
  struct Candidate {
    double log_probability = 0;
    Index node = 0;
    bool operator<(const Candidate& other) const { return log_probability < other.log_probability; }
  };
  void move_to(const Candidate& candidate);

  const LabelTrie& trie_;
  std::size_t prompt_length_;
  double temperature_;
  Random random_;
  Candidate current_;
  std::priority_queue<Candidate> frontier_;
};

}  // namespace loramuon
