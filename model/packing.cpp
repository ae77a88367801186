#include "model/packing.h"

#include <algorithm>

#include "kernels/random.h"

namespace loramuon {
namespace {

Index shared_rows(const SequenceView& sequence, const SequenceView& first) {
  if (&sequence == &first) return 0;
  const Index common = std::ranges::mismatch(sequence.ids, first.ids).in1 - sequence.ids.begin();
  return std::min({common, sequence.inputs(), first.inputs()});
}

Index triangle(Index side) { return side * (side + 1) / 2; }

PassPlan plan_pass(std::span<const SequenceView> waiting, const PassLimits& limits) {
  Index taken = 0;
  PassWork work;
  for (; taken < std::min(std::ssize(waiting), limits.sequences); ++taken) {
    const SequenceView& sequence = waiting[taken];
    const Index shared = limits.has_examples ? shared_rows(sequence, waiting.front()) : 0;
    PassWork more = work;
    more += {sequence.inputs() - shared, std::ranges::count(sequence.targets, 1),
             triangle(sequence.inputs()) - triangle(shared)};
    if (taken > 0 &&
        (more.rows > limits.usual_rows + shared || std::max(more.rows, more.targets) > limits.rows))
      break;
    work = more;
  }
  // Targets cost little beside rows, so theirs is a coarser unit.
  const Index target_unit = limits.unit > 1 ? 2 * limits.unit : 1;
  return {waiting.first(taken),
          {round_up(work.rows, limits.unit),
           std::min(round_up(work.targets, target_unit), limits.rows), limits.has_examples},
          work};
}

// Up to `most` rows that all sequences have in common, before any of their targets.
Index stem_rows(std::span<const SequenceView> sequences, Index most) {
  for (const SequenceView& sequence : sequences) {
    const auto targets = sequence.targets.subspan(1);
    most = std::min<Index>(most, std::ranges::find(targets, 1) - targets.begin());
    if (&sequence != sequences.data()) most = std::min(most, shared_rows(sequence, sequences[0]));
  }
  return most;
}

}  // namespace

Index SequenceView::inputs() const {
  return targets.rend() - std::find(targets.rbegin(), targets.rend(), 1) - 1;
}

Batch::Batch(const Tensor& words, const PassShape& of_pass) : shape(of_pass) {
  Index used = 0;
  const auto take = [&](Index rows, Index cols = 1) {
    used += rows * cols;
    return words.slice_rows(used - rows * cols, rows * cols).reshape(1, rows, cols);
  };
  for (Tensor* of_rows : {&tokens, &positions, &noise}) *of_rows = take(shape.rows);
  spans = take(shape.rows, 2);
  for (Tensor* of_targets : {&targets, &target_noise}) *of_targets = take(shape.targets);
  if (shape.picks) picks = take(shape.targets);
}

Batch Batch::without_stem(bool skips) const {
  Batch rest = *this;
  rest.skipped = skips ? shape.stem.rows : 0;
  for (Tensor* of_rows : {&rest.tokens, &rest.positions, &rest.noise, &rest.spans})
    *of_rows = of_rows->slice_rows(rest.skipped, shape.rows - rest.skipped);
  return rest;
}

void plan_passes(std::vector<PassPlan>& plans, std::span<const SequenceView> sequences,
                 const PassLimits& limits) {
  plans.clear();
  Stem stem;
  for (auto waiting = sequences; !waiting.empty();) {
    const PassPlan& plan = plans.emplace_back(plan_pass(waiting, limits));
    waiting = waiting.subspan(plan.sequences.size());
    stem.height = std::max({stem.height, plan.shape.rows, plan.shape.targets});
  }
  stem.rows = plans.size() > 1 && limits.has_examples ? stem_rows(sequences, limits.stem) : 0;
  if (stem.rows == 0) return;
  for (PassPlan& plan : plans) {
    plan.shape.stem = stem;
    if (&plan != plans.data()) plan.work += {-stem.rows, 0, -triangle(stem.rows)};
  }
}

void write_pass(std::span<std::int32_t> words, const PassPlan& plan, std::uint64_t seed,
                Index cached) {
  const Batch batch(Tensor::dense(reinterpret_cast<std::uintptr_t>(words.data()), 1,
                                  std::ssize(words), 1, DType::i32),
                    plan.shape);
  const auto set = [](const Tensor& tensor, Index index, auto value) {
    tensor.data<std::int32_t>()[index] = static_cast<std::int32_t>(value);
  };
  Index rows = 0;
  Index targets = 0;
  const auto add_row = [&](Index token, Index position, Index shared, Index start) {
    set(batch.tokens, rows, token);
    set(batch.positions, rows, cached + position);
    set(batch.noise, rows, Random(seed, "", position << 32 | token).next());
    set(batch.spans, 2 * rows, shared);
    set(batch.spans, 2 * rows++ + 1, start);
  };
  const auto add_target = [&](Index id, Index row) {
    if (batch.picks) set(batch.picks, targets, row);
    set(batch.target_noise, targets, batch.noise.data<std::int32_t>()[row]);
    set(batch.targets, targets++, id);
  };
  for (const SequenceView& sequence : plan.sequences) {
    const Index shared = plan.shape.picks ? shared_rows(sequence, plan.sequences.front()) : 0;
    const Index start = rows;
    for (Index i = 0, inputs = sequence.inputs(); i < inputs; ++i) {
      if (i >= shared) add_row(sequence.ids[i], i, shared, start);
      if (sequence.targets[i + 1] != 0) add_target(sequence.ids[i + 1], i < shared ? i : rows - 1);
    }
  }
  while (rows < plan.shape.rows) add_row(0, 0, 0, rows);
  while (targets < plan.shape.targets) add_target(-1, 0);
}

}  // namespace loramuon
