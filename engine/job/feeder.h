// From a batch of sequences to the micro-batches of a Session.
#pragma once

#include "engine/job/batch.h"
#include "model/session.h"

namespace loramuon {

// A micro-batch that has been uploaded, and the worker that is to run it.
struct WorkItem {
  Device& device;
  Index worker;
  MicroBatch batch;
  std::span<const SequenceView> sequences;

  // From the loss of each of its targets, to the entries of its examples.
  void store_log_probs(std::span<const float> losses, LogProbs& log_probs) const;
};

class Feeder {
 public:
  Feeder(const Session& session, Index rank, Index ranks)
      : session_(session),
        workload_(session.workload()),
        rank_(rank),
        ranks_(ranks),
        plans_(workload_.shards) {}

  // Plans this rank's share of a batch, which must last until the micro-batches have run.
  void load(const Batch& batch);
  bool is_empty(Index shard) const { return plans_[shard].empty(); }

  // The host memory that the micro-batches of one batch need until the device has taken them.
  Index staging_words() const;
  // Uploads each micro-batch, and hands it over. A worker that is free takes the next shard.
  void for_each_micro_batch(Device& device, std::span<Token> staging, std::uint64_t seed,
                            Callback<const WorkItem&> run);
  WorkCount work() const;

 private:
  // A group of examples, or one that stands alone.
  struct Entry {
    Index example, count, tokens, owner;
  };
  template <class Weight>
  void schedule(Index owners, const Weight& weight_of);
  void plan_shards(const Batch& batch);

  const Session& session_;
  const Workload& workload_;
  Index rank_, ranks_;
  std::vector<std::vector<MicroBatchPlan>> plans_;  // by shard
  // These are members only so that a step allocates nothing.
  std::vector<Entry> entries_;
  std::vector<Index> loads_;
  std::vector<SequenceView> views_;
};

}  // namespace loramuon
