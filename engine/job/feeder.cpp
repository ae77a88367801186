#include "engine/job/feeder.h"

#include <numeric>

#include "engine/job/workloads.h"
#include "kernels/work_queue.h"

namespace loramuon {

void WorkItem::store_log_probs(std::span<const float> losses, LogProbs& log_probs) const {
  for (const SequenceView& sequence : sequences) {
    const auto own = losses.first(std::ranges::count(sequence.targets, 1));
    log_probs[sequence.example] = static_cast<float>(-std::accumulate(own.begin(), own.end(), 0.0));
    losses = losses.subspan(own.size());
  }
}

void Feeder::load(const Batch& batch) {
  entries_.clear();
  for (Index first = 0; first < batch.size(); first += entries_.back().count) {
    const Index count = batch.group_sizes.empty() ? 1 : batch.group_sizes[entries_.size()];
    Index tokens = 0;
    for (const Example& example : std::span(batch.examples).subspan(first, count))
      tokens += std::ssize(example.ids) - 1;
    entries_.push_back({first, count, tokens});
  }
  // Every rank makes the same schedule over the ranks, and then its own over its shards.
  schedule(ranks_, [](Index /*rank*/) { return 1; });
  std::erase_if(entries_, [&](const Entry& entry) { return entry.owner != rank_; });
  schedule(workload_.shards, [&](Index shard) { return weight_of_shard(shard, workload_); });
  plan_shards(batch);
}

// The longest sequence first, each to the owner that it leaves least loaded for its weight.
template <class Weight>
void Feeder::schedule(Index owners, const Weight& weight_of) {
  std::ranges::sort(entries_, {},
                    [](const Entry& entry) { return std::pair(-entry.tokens, entry.example); });
  loads_.assign(owners, 0);
  for (Entry& entry : entries_) {
    entry.owner = 0;
    for (Index other = 1; other < owners; ++other) {
      if ((loads_[other] + entry.tokens) * weight_of(entry.owner) <
          (loads_[entry.owner] + entry.tokens) * weight_of(other))
        entry.owner = other;
    }
    loads_[entry.owner] += entry.tokens;
  }
}

void Feeder::plan_shards(const Batch& batch) {
  // Sorted by their tokens, examples that begin alike become neighbours, and can share rows.
  const TokenList none;
  std::ranges::sort(entries_, {}, [&](const Entry& entry) {
    return std::tie(entry.owner,
                    workload_.limits.has_examples ? batch.examples[entry.example].ids : none,
                    entry.example);
  });
  views_.clear();
  for (const Entry& entry : entries_) {
    const Index group = batch.group_sizes.empty() ? 0 : entry.example;
    for (Index i = entry.example; i < entry.example + entry.count; ++i)
      views_.push_back({batch.examples[i].ids, batch.examples[i].targets, i, group});
  }
  std::span<const SequenceView> rest = views_;
  for (Index shard = 0; shard < workload_.shards; ++shard) {
    Index count = 0;
    for (const Entry& entry : entries_) count += entry.owner == shard ? entry.count : 0;
    plan_micro_batches(plans_[shard], rest.first(count), workload_.limits);
    rest = rest.subspan(count);
  }
}

// A CPU takes a micro-batch at once, so each worker needs room for one. A GPU may be given all the
// short examples of a batch, each in a micro-batch of its own.
Index Feeder::staging_words() const {
  const Index queued = (workload_.sequences + workload_.group_size) *
                       (workload_.positions + 2 * workload_.limits.unit * ranks_);
  return MicroBatch::kWordsPerRow *
         std::max(workload_.workers * workload_.limits.rows, workload_.workers == 1 ? queued : 0);
}

void Feeder::for_each_micro_batch(Device& device, std::span<Token> staging, std::uint64_t seed,
                                  Callback<const WorkItem&> run) {
  WorkQueue shards(workload_.shards, workload_.workers);
  device.on_workers(workload_.workers, [&](Device& own_device, Index worker) {
    std::span<Token> words =
        staging.subspan(worker * MicroBatch::kWordsPerRow * workload_.limits.rows);
    shards.take(worker, [&](Index shard) {
      for (const MicroBatchPlan& plan : plans_[shard]) {
        write_micro_batch(words, plan, seed);
        MicroBatch batch = session_.upload(own_device, worker, words, plan.shape);
        if (!device.is_host()) words = words.subspan(MicroBatch::words_of(plan.shape));
        batch.shard = shard;
        batch.first = &plan == &plans_[shard].front();
        batch.last = &plan == &plans_[shard].back();
        run({own_device, worker, batch, plan.sequences});
      }
    });
  });
}

WorkCount Feeder::work() const {
  WorkCount total;
  for (const std::vector<MicroBatchPlan>& plans : plans_) {
    for (const MicroBatchPlan& plan : plans) total += plan.work;
  }
  return total;
}

}  // namespace loramuon
