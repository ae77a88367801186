// From a batch of sequences to the micro-batches of a Session.
#pragma once

#include "data/corpus/dataset.h"
#include "model/session.h"

namespace loramuon {

// A micro-batch that has been uploaded, and the worker that is to run it.
struct WorkItem {
  Device& device;
  Index worker;
  MicroBatch batch;
};

class Feeder {
 public:
  Feeder(const Session& session, Index rank, Index ranks)
      : session_(session),
        workload_(session.workload()),
        rank_(rank),
        ranks_(ranks),
        plans_(workload_.shards) {}

  // Reads a batch, and plans this rank's share of it. Returns the count of the whole batch's
  // targets.
  Index load(const Dataset& data, std::span<const Sequence> batch);
  bool is_empty(Index shard) const { return plans_[shard].empty(); }

  // The host memory that the micro-batches of one batch need until the device has taken them.
  Index staging_words() const;
  // Uploads each micro-batch, and hands it over. A worker that is free takes the next shard.
  void for_each_micro_batch(Device& device, std::span<Token> staging, std::uint64_t seed,
                            Callback<const WorkItem&> run);
  WorkCount work() const;

 private:
  struct Entry {
    Index example, tokens, owner;
  };
  template <class Weight>
  void schedule(Index owners, const Weight& weight_of);
  void plan_shards();

  const Session& session_;
  const Workload& workload_;
  Index rank_, ranks_;
  std::vector<std::vector<MicroBatchPlan>> plans_;  // by shard
  // These are members only so that a step allocates nothing.
  std::vector<Example> examples_;
  std::vector<Entry> entries_;
  std::vector<Index> loads_;
  std::vector<SequenceView> views_;
};

}  // namespace loramuon
