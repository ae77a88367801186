#include "model/micro_batch.h"

#include <algorithm>

#include "kernels/random.h"

namespace loramuon {
namespace {

// How many of its rows a sequence takes from the first of its micro-batch.
Index shared_rows(const SequenceView& sequence, const SequenceView& first) {
  if (&sequence == &first) return 0;
  const Index common = std::ranges::mismatch(sequence.ids, first.ids).in1 - sequence.ids.begin();
  return std::min({common, sequence.inputs(), first.inputs()});
}

// The scores of causal attention over this many tokens.
Index causal_scores(Index tokens) { return tokens * (tokens + 1) / 2; }

MicroBatchPlan plan_one(std::span<const SequenceView> waiting, const MicroBatchLimits& limits) {
  Index taken = 0;
  WorkCount work;
  for (; taken < std::ssize(waiting) && waiting[taken].group == waiting.front().group; ++taken) {
    const SequenceView& sequence = waiting[taken];
    const Index shared = limits.has_examples ? shared_rows(sequence, waiting.front()) : 0;
    WorkCount with_it = work;
    with_it += {sequence.inputs() - shared, std::ranges::count(sequence.targets, 1),
                causal_scores(sequence.inputs()) - causal_scores(shared)};
    const bool fits = taken < limits.sequences && with_it.rows <= limits.usual_rows + shared &&
                      std::max(with_it.rows, with_it.targets) <= limits.rows;
    if (taken > 0 && !fits && !limits.has_whole_groups) break;
    work = with_it;
  }
  // Targets cost little beside rows, so theirs is a coarser unit.
  const Index rows = round_up(work.rows, limits.unit);
  const Index targets =
      std::min(round_up(work.targets, limits.unit > 1 ? 2 * limits.unit : 1), limits.rows);
  return {waiting.first(taken), {rows, targets, limits.has_examples, {rows, targets}}, work};
}

// Up to `longest` tokens that all sequences begin with, before any of their targets.
Index common_prefix(std::span<const SequenceView> sequences, Index longest) {
  for (const SequenceView& sequence : sequences) {
    const auto targets = sequence.targets.subspan(1);
    longest = std::min<Index>(longest, std::ranges::find(targets, 1) - targets.begin());
    if (&sequence != sequences.data())
      longest = std::min(longest, shared_rows(sequence, sequences[0]));
  }
  return longest;
}

// Fills in the words of a micro-batch on the host, a row or a target at a time.
class MicroBatchWriter {
 public:
  MicroBatchWriter(std::span<std::int32_t> words, const MicroBatchShape& shape)
      : batch_(Tensor::dense(reinterpret_cast<std::uintptr_t>(words.data()), 1, std::ssize(words),
                             1, DType::i32),
               shape) {}

  Index rows() const { return rows_; }
  Index targets() const { return targets_; }

  // The row sees the first `shared` keys, and those from `start` up to its own.
  void add_row(Index token, Index position, Index shared, Index start, Index seed_or_cache_row) {
    set(batch_.tokens, rows_, token);
    set(batch_.positions, rows_, position);
    set(batch_.spans, 2 * rows_, shared);
    set(batch_.spans, 2 * rows_ + 1, start);
    set(batch_.dropout_seeds, rows_++, seed_or_cache_row);
  }
  void add_target(Index token, Index row) {
    if (batch_.output_rows) set(batch_.output_rows, targets_, row);
    set(batch_.target_seeds, targets_, batch_.dropout_seeds.data<std::int32_t>()[row]);
    set(batch_.targets, targets_++, token);
  }
  void end_continuation(Index state_slot) {
    add_target(-1, rows_ - 1);
    set(batch_.state_slots, targets_ - 1, state_slot);
  }

 private:
  static void set(const Tensor& tensor, Index index, Index value) {
    tensor.data<std::int32_t>()[index] = static_cast<std::int32_t>(value);
  }

  MicroBatch batch_;
  Index rows_ = 0, targets_ = 0;
};

}  // namespace

Index SequenceView::inputs() const {
  return targets.rend() - std::find(targets.rbegin(), targets.rend(), 1) - 1;
}

MicroBatch::MicroBatch(const Tensor& words, const MicroBatchShape& its_shape) : shape(its_shape) {
  Index used = 0;
  const auto take = [&](Index rows, Index cols = 1) {
    used += rows * cols;
    return words.slice_rows(used - rows * cols, rows * cols).reshape(1, rows, cols);
  };
  tokens = take(shape.rows);
  positions = take(shape.rows);
  dropout_seeds = cache_rows = take(shape.rows);
  spans = take(shape.rows, 2);
  targets = take(shape.targets);
  target_seeds = state_slots = take(shape.targets);
  if (shape.has_output_rows) output_rows = take(shape.targets);
}

void plan_micro_batches(std::vector<MicroBatchPlan>& plans, std::span<const SequenceView> sequences,
                        const MicroBatchLimits& limits) {
  plans.clear();
  Capacity largest;
  for (auto waiting = sequences; !waiting.empty();) {
    const MicroBatchPlan& plan = plans.emplace_back(plan_one(waiting, limits));
    waiting = waiting.subspan(plan.sequences.size());
    largest = {std::max(largest.rows, plan.shape.rows),
               std::max(largest.targets, plan.shape.targets)};
  }
  if (plans.size() > 1 && limits.has_examples)
    largest.prefix = common_prefix(sequences, limits.prefix);
  if (largest.prefix == 0) return;
  for (MicroBatchPlan& plan : plans) {
    plan.shape.capacity = largest;
    if (&plan != plans.data()) plan.work += {-largest.prefix, 0, -causal_scores(largest.prefix)};
  }
}

void write_micro_batch(std::span<std::int32_t> words, const MicroBatchPlan& plan,
                       std::uint64_t seed) {
  const auto seed_of = [&](Index token, Index position) {
    return static_cast<Index>(Random(seed, "", position << 32 | token).next());
  };
  MicroBatchWriter writer(words, plan.shape);
  for (const SequenceView& sequence : plan.sequences) {
    const Index shared =
        plan.shape.has_output_rows ? shared_rows(sequence, plan.sequences.front()) : 0;
    const Index start = writer.rows();
    for (Index i = 0, inputs = sequence.inputs(); i < inputs; ++i) {
      // A shared token has its row in the first sequence.
      const Index row = i < shared ? i : start + i - shared;
      if (i >= shared)
        writer.add_row(sequence.ids[i], i, shared, start, seed_of(sequence.ids[i], i));
      if (sequence.targets[i + 1] != 0) writer.add_target(sequence.ids[i + 1], row);
    }
  }
  // Padding: rows that see only themselves, and targets that count for nothing.
  while (writer.rows() < plan.shape.rows) writer.add_row(0, 0, 0, writer.rows(), seed_of(0, 0));
  while (writer.targets() < plan.shape.targets) writer.add_target(-1, 0);
}

MicroBatchShape write_continuations(std::span<std::int32_t> words,
                                    std::span<const Continuation> continuations) {
  Index rows = 0;
  for (const Continuation& next : continuations) rows += std::ssize(next.tokens);
  const Index outputs = std::ssize(continuations);
  const MicroBatchShape shape{rows, outputs, true, {rows, outputs}};
  MicroBatchWriter writer(words, shape);
  for (const auto& [tokens, prefix, start, cached, state_slot] : continuations) {
    for (Index i = 0; i < std::ssize(tokens); ++i)
      writer.add_row(tokens[i], prefix + cached + i, prefix, start, start + cached + i);
    writer.end_continuation(state_slot);
  }
  return shape;
}

}  // namespace loramuon
