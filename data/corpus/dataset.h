#pragma once

#include <deque>

#include "data/chat/example.h"
#include "data/corpus/token_store.h"

namespace loramuon {

// A run of tokens in the store. There may be one for every few bytes of a file, hence the packing.
struct Sequence {
  Index begin : 42 = 0;
  Index length : 22 = 0;
};

// What DPO, KTO and GRPO know of an example, beside its tokens.
struct Feedback {
  Sequence rejected;           // DPO: the prompt with the worse answer
  bool is_good = true;         // KTO
  std::string reference;       // GRPO: what a built-in reward compares with
  std::string prompt, record;  // GRPO: as JSON, for a reward command
};

// What sizes a job's micro-batches, in input tokens. All but the longest come from a sample.
struct DataShape {
  bool has_examples = false;
  Index longest = 0;
  Index prefix = 0;  // that all have in common
  double mean_inputs = 0, mean_targets = 0, mean_squared_inputs = 0;
  Index longest_pair = 0;  // of a chosen and a rejected example together

  static DataShape of_text(Index window) {
    const auto length = static_cast<double>(window);
    return {false, window, 0, length, length, length * length};
  }
};

// Either running text, from which any window may be taken, or separate examples, none of which
// attends to another.
class Dataset {
 public:
  // Of no examples yet. They have each token of their template, so they can outgrow their file, and
  // past `most_bytes` they spill to disk.
  Dataset() : Dataset(Index{1} << 25) {}
  explicit Dataset(Index most_bytes);
  Dataset(std::shared_ptr<TokenStore> tokens, Index window);

  void add(const Example& example);
  // All examples of a data set have feedback, or none. `rejected` may be empty.
  void add(const Example& example, Feedback feedback, const Example& rejected);
  // The examples for which keep(index) holds.
  Dataset filtered(const std::function<bool(Index)>& keep) const;
  // Of running text.
  Dataset part(Index begin, Index count) const;

  bool has_examples() const { return window_ == 0; }
  // Tokens of running text, or examples.
  Index size() const { return has_examples() ? std::ssize(examples_) : size_; }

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
  const Feedback& feedback(Index index) const { return feedback_.at(index); }

  // Reuses the memory of `example`. Nothing predicts the first id.
  void read(const Sequence& sequence, Example& example) const;
  DataShape shape() const;
  // The same for equal contents, however the files were named or encoded.
  std::string fingerprint() const;

 private:
  Sequence store(const Example& example);

  std::shared_ptr<TokenStore> tokens_;  // of examples: twice the id, plus 1 for a target
  std::deque<Sequence> examples_;
  std::deque<Feedback> feedback_;
  Index window_ = 0, begin_ = 0, size_ = 0;
};

}  // namespace loramuon
