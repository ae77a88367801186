#include "data/corpus/dataset.h"

#include <algorithm>

namespace loramuon {

Dataset::Dataset(Index most_bytes) : tokens_(std::make_shared<TokenStore>()) {
  tokens_->spill_above(most_bytes);
}

Dataset::Dataset(std::shared_ptr<TokenStore> tokens, Index window)
    : tokens_(std::move(tokens)), window_(window), size_(tokens_->size()) {}

Sequence Dataset::store(const Example& example) {
  const Sequence stored{tokens_->size(), std::ssize(example.ids)};
  TokenList marked = example.ids;
  for (std::size_t i = 0; i < marked.size(); ++i)
    marked[i] = 2 * marked[i] + (i > 0 ? example.targets[i] : 0);
  tokens_->append(marked);
  return stored;
}

void Dataset::add(const Example& example) { examples_.push_back(store(example)); }

void Dataset::add(const Example& example, Feedback feedback, const Example& rejected) {
  add(example);
  if (!rejected.ids.empty()) feedback.rejected = store(rejected);
  feedback_.push_back(std::move(feedback));
}

Dataset Dataset::filtered(const std::function<bool(Index)>& keep) const {
  Dataset result;
  result.tokens_ = tokens_;
  for (Index i = 0; i < size(); ++i) {
    if (!keep(i)) continue;
    result.examples_.push_back(examples_[i]);
    if (!feedback_.empty()) result.feedback_.push_back(feedback_[i]);
  }
  return result;
}

Dataset Dataset::part(Index begin, Index count) const {
  Dataset result = *this;
  result.begin_ += begin;
  result.size_ = count;
  return result;
}

Sequence Dataset::row(Index index) const {
  if (has_examples()) return examples_[index];
  return {begin_ + index * window_, std::min(window_ + 1, size_ - index * window_)};
}

void Dataset::read(const Sequence& sequence, Example& example) const {
  example.ids.resize(sequence.length);
  example.targets.assign(sequence.length, 1);
  example.targets.front() = 0;
  tokens_->copy(sequence.begin, example.ids);
  for (Index i = 0; has_examples() && i < sequence.length; ++i) {
    example.targets[i] = example.ids[i] % 2;
    example.ids[i] /= 2;
  }
}

DataShape Dataset::shape() const {
  if (!has_examples()) return DataShape::of_text(window_);
  DataShape shape{.has_examples = true};
  for (const Sequence& sequence : examples_)
    shape.longest = std::max<Index>(shape.longest, sequence.length - 1);
  for (std::size_t i = 0; i < feedback_.size() && feedback_[i].rejected.length > 0; ++i) {
    const Index rejected = feedback_[i].rejected.length - 1;
    shape.longest = std::max(shape.longest, rejected);
    shape.longest_pair = std::max<Index>(shape.longest_pair, rejected + examples_[i].length - 1);
  }
  constexpr Index kSample = 512;
  const Index count = std::min(size(), kSample);
  const double share = 1 / static_cast<double>(count);
  TokenList common;
  Example example;
  for (Index i = 0; i < count; ++i) {
    read(examples_[i * size() / count], example);
    if (i == 0) common = example.ids;
    common.erase(std::ranges::mismatch(common, example.ids).in1, common.end());
    const auto inputs = static_cast<double>(example.ids.size() - 1);
    shape.mean_inputs += share * inputs;
    shape.mean_squared_inputs += share * inputs * inputs;
    shape.mean_targets += share * static_cast<double>(std::ranges::count(example.targets, 1));
  }
  shape.prefix = std::min(std::ssize(common), shape.longest);
  return shape;
}

std::string Dataset::fingerprint() const {
  constexpr Index kPiece = Index{1} << 16;
  Checksum checksum;
  Example example;
  for (Index done = 0; done < size_; done += kPiece) {
    read({begin_ + done, std::min(kPiece, size_ - done)}, example);
    checksum.add(bytes_of<Token>(example.ids));
  }
  const auto add_example = [&](const Sequence& sequence) {
    read(sequence, example);
    const auto first_target = std::ranges::find(example.targets, 1);
    checksum.add(bytes_of<Token>(example.ids));
    checksum.add(bytes_of<Index>(
        std::vector<Index>{sequence.length, first_target - example.targets.begin()}));
    if (!std::ranges::is_sorted(example.targets))
      checksum.add(bytes_of<std::uint8_t>(example.targets));
  };
  for (const Sequence& sequence : examples_) add_example(sequence);
  for (const Feedback& feedback : feedback_) {
    if (feedback.rejected.length > 0) add_example(feedback.rejected);
    checksum.add(feedback.is_good ? "good" : "bad");
    checksum.add(feedback.reference + feedback.record);
  }
  return checksum.hex();
}

}  // namespace loramuon
