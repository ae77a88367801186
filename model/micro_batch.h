// A micro-batch is some sequences packed end to end, with a row for each token and no padding.
// A prefix that a sequence shares with the first one has rows only once. docs/architecture.md has a
// picture.
#pragma once

#include <compare>
#include <span>
#include <vector>

#include "kernels/tensor.h"

namespace loramuon {

struct SequenceView {
  std::span<const std::int32_t> ids;
  std::span<const std::uint8_t> targets;  // 1 where predicting the id counts; some must
  Index example = 0;                      // its place in the batch
  Index group = 0;                        // a micro-batch has sequences of one group only

  // The tokens that the model reads: nothing needs those from the last target on.
  Index inputs() const;
};

struct MicroBatchLimits {
  Index rows = 1;        // the most, and so also the most targets
  Index usual_rows = 1;  // a micro-batch ends near this many, not counting a shared prefix
  Index sequences = 1;
  bool has_examples = false;  // else it is running text: every row has a target, and none is shared
  Index unit = 1;             // of rows and targets, so that a GPU meets few shapes
  Index prefix = 0;           // the longest prefix that is kept from one micro-batch to the next
  bool has_whole_groups = false;  // each is one micro-batch, and `rows` has room for that
};

// What the activations must have room for.
struct Capacity {
  Index rows = 0, targets = 0;
  // The rows that all micro-batches of a shard begin with. The first computes them, the others
  // reuse their keys and values, and the last backpropagates through them.
  Index prefix = 0;

  auto operator<=>(const Capacity&) const = default;  // NOLINT(modernize-use-nullptr)
};

struct MicroBatchShape {
  Index rows = 0, targets = 0;
  bool has_output_rows = false;  // else each row predicts one target, in order
  Capacity capacity;             // the same for all micro-batches that share a prefix

  auto operator<=>(const MicroBatchShape&) const = default;  // NOLINT(modernize-use-nullptr)
};

// What is computed, before any padding. A score is one query's for one key.
struct WorkCount {
  Index rows = 0, targets = 0, scores = 0;
  void operator+=(const WorkCount& more) {
    *this = {rows + more.rows, targets + more.targets, scores + more.scores};
  }
};

struct MicroBatchPlan {
  std::span<const SequenceView> sequences;
  MicroBatchShape shape;
  WorkCount work;
};

// A micro-batch's inputs, all i32, as views of one run of words.
struct MicroBatch {
  MicroBatch(const Tensor& words, const MicroBatchShape& its_shape);

  static constexpr Index kWordsPerRow = 8;  // of which 3 are a target's
  static Index words_of(const MicroBatchShape& shape) { return 5 * shape.rows + 3 * shape.targets; }

  MicroBatchShape shape;
  Tensor tokens, positions;        // [rows, 1]
  Tensor spans;                    // [rows, 2]: the keys that each row sees
  Tensor dropout_seeds;            // [rows, 1], in training
  Tensor cache_rows;               // [rows, 1], in generation, in place of the seeds
  Tensor targets;                  // [targets, 1]; a negative one is padding
  Tensor target_seeds;             // [targets, 1]
  Tensor state_slots;              // [targets, 1], in generation, in place of those
  Tensor output_rows;              // [targets, 1]: the row that predicts each target
  Index shard = 0;                 // whose gradients it adds to
  bool first = true, last = true;  // of that shard's micro-batches
};

// Each micro-batch takes as many of the next sequences as fit, and at least one.
void plan_micro_batches(std::vector<MicroBatchPlan>& plans, std::span<const SequenceView> sequences,
                        const MicroBatchLimits& limits);
// A row's dropout follows from the seed, its token and its position alone, so it is the same
// however a batch is packed.
void write_micro_batch(std::span<std::int32_t> words, const MicroBatchPlan& plan,
                       std::uint64_t seed = 0);

// The next tokens of a sequence in generation. Its earlier keys are the first `prefix` rows of the
// cache, and then `cached` rows from `start` on. A recurrent layer has its state in `state_slot`.
struct Continuation {
  std::span<const std::int32_t> tokens;
  Index prefix = 0, start = 0, cached = 0, state_slot = 0;
};
// They must come in the order of their places in the cache. The last row of each is an output row.
MicroBatchShape write_continuations(std::span<std::int32_t> words,
                                    std::span<const Continuation> continuations);

}  // namespace loramuon
