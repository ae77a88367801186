// Sequences of any lengths as one run of rows, with no padding between them. What a sequence has in
// common with the first of its pass, from their beginnings on, has rows only once.
#pragma once

#include <compare>
#include <span>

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

  bool operator==(const PassLimits&) const = default;
};

struct PassShape {
  Index rows = 0, targets = 0;
  bool picks = false;  // whether targets name their rows

  auto operator<=>(const PassShape&) const = default;  // NOLINT(modernize-use-nullptr)
};

// What a pass takes, and the work that is in it before any padding.
struct PassPlan {
  PassShape shape;
  Index sequences = 0;
  Index rows = 0, targets = 0, scores = 0;
};

// The inputs of a pass on a device, all i32.
struct Batch {
  // `words` begins with what `write_pass` wrote.
  Batch(const Tensor& words, const PassShape& shape);

  static constexpr Index kWordsPerRow = 8;  // of which 3 are a target's
  static Index words_of(const PassShape& shape) { return 5 * shape.rows + 3 * shape.targets; }

  Tensor tokens, positions, noise;  // [rows, 1]
  Tensor spans;                     // [rows, 2]: see Span
  Tensor targets, target_noise;     // [targets, 1]; a negative target is padding
  Tensor picks;  // [targets, 1]: the row that predicts each, unless all do in order
  bool first = true, last = true;  // of the passes of its portion, which one lane makes
  Index portion = 0;
};

// Takes as many of the first sequences as fit, and at least one.
PassPlan plan_pass(std::span<const SequenceView> waiting, const PassLimits& limits);

// A row's noise follows from the seed, its token and its position alone, so that dropout is the
// same however a batch is packed. `cached` positions come before a lone sequence.
void write_pass(std::span<std::int32_t> words, std::span<const SequenceView> waiting,
                const PassPlan& plan, std::uint64_t seed = 0, Index cached = 0);

}  // namespace loramuon
