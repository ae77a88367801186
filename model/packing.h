// Sequences of any lengths as one run of rows, with no padding between them. What a sequence has in
// common with the first of its pass, from their beginnings on, has rows only once. What all passes
// begin with, their stem, stays in memory from one to the next.
#pragma once

#include <compare>
#include <span>
#include <vector>

#include "kernels/tensor.h"

namespace loramuon {

struct SequenceView {
  std::span<const std::int32_t> ids;
  std::span<const std::uint8_t> targets;  // 1 where predicting the id counts; some must

  // Nothing reads what follows the last target.
  Index inputs() const;
};

struct PassLimits {
  Index rows = 1;        // the most in a pass, and so the most targets
  Index usual_rows = 1;  // a pass ends near this many, not counting a shared beginning
  Index sequences = 1;
  bool has_examples = false;  // else every row has a target, and none is shared
  Index unit = 1;             // of rows and targets, so that a GPU meets few shapes

  Index stem = 0;  // its most rows
  bool operator==(const PassLimits&) const = default;
};

// The first pass makes a stem's activations, and the last takes its gradient back through the
// model. It has no targets, so all that the others owe it is the gradient of its keys and values.
struct Stem {
  Index rows = 0;
  Index height = 0;  // the rows of the longest pass: all are laid out for it, so the stem stays put
  auto operator<=>(const Stem&) const = default;  // NOLINT(modernize-use-nullptr)
};

struct PassShape {
  Index rows = 0, targets = 0;
  bool picks = false;  // whether targets name their rows
  Stem stem;           // the first of those rows

  auto operator<=>(const PassShape&) const = default;  // NOLINT(modernize-use-nullptr)
};

// What is computed, before any padding.
struct PassWork {
  Index rows = 0, targets = 0, scores = 0;
  void operator+=(const PassWork& more) {
    *this = {rows + more.rows, targets + more.targets, scores + more.scores};
  }
};

struct PassPlan {
  std::span<const SequenceView> sequences;
  PassShape shape;
  PassWork work;
};

// The inputs of a pass on a device, all i32.
struct Batch {
  // `words` begins with what `write_pass` wrote.
  Batch(const Tensor& words, const PassShape& of_pass);

  static constexpr Index kWordsPerRow = 8;  // of which 3 are a target's
  static Index words_of(const PassShape& shape) { return 5 * shape.rows + 3 * shape.targets; }

  // The same pass from the end of its stem on, if `skips`.
  Batch without_stem(bool skips) const;

  PassShape shape;
  Index skipped = 0;                // of its first rows, which lie just before the tensors of rows
  Tensor tokens, positions, noise;  // [rows, 1]
  Tensor spans;                     // [rows, 2]: see Span
  Tensor targets, target_noise;     // [targets, 1]; a negative target is padding
  Tensor picks;  // [targets, 1]: the row that predicts each, unless all do in order
  bool first = true, last = true;  // of the passes of its portion, which one lane makes
  Index portion = 0;
};

// Each pass takes as many of the next sequences as fit, and at least one.
void plan_passes(std::vector<PassPlan>& plans, std::span<const SequenceView> sequences,
                 const PassLimits& limits);
// A row's noise follows from the seed, its token and its position alone, so that dropout is the
// same however a batch is packed. `cached` positions come before a lone sequence.
void write_pass(std::span<std::int32_t> words, const PassPlan& plan, std::uint64_t seed = 0,
                Index cached = 0);

}  // namespace loramuon
