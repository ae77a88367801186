#include "engine/job/feeder.h"

#include "kernels/turns.h"

namespace loramuon {

// The longest first, each to the taker that it leaves least loaded.
template <class Weight>
void Feeder::deal(Index takers, const Weight& weight_of) {
  loads_.assign(takers, 0);
  for (Entry& entry : entries_) {
    entry.owner = 0;
    for (Index taker = 1; taker < takers; ++taker) {
      if ((loads_[taker] + entry.tokens) * weight_of(entry.owner) <
          (loads_[entry.owner] + entry.tokens) * weight_of(taker))
        entry.owner = taker;
    }
    loads_[entry.owner] += entry.tokens;
  }
}

Index Feeder::load(const Dataset& data, std::span<const Sequence> batch) {
  const Workload& workload = state_.layout.workload;
  examples_.resize(std::max(examples_.size(), batch.size()));
  entries_.clear();
  Index targets = 0;
  for (Index i = 0; i < std::ssize(batch); ++i) {
    data.read(batch[i], examples_[i]);
    targets += std::ranges::count(examples_[i].targets, 1);
    entries_.push_back({i, batch[i].length - 1});
  }
  std::ranges::sort(entries_, {},
                    [](const Entry& entry) { return std::pair(-entry.tokens, entry.example); });
  deal(ranks_, [](Index /*rank*/) { return 1; });
  std::erase_if(entries_, [&](const Entry& entry) { return entry.owner != rank_; });
  deal(workload.portions, [&](Index portion) { return weight_of_portion(portion, workload); });

  // Examples that begin alike become neighbours.
  const TokenList none;
  const auto order = [&](const Entry& entry) {
    return std::tie(entry.owner, workload.pass.has_examples ? examples_[entry.example].ids : none,
                    entry.example);
  };
  std::ranges::sort(entries_, {}, order);
  views_.clear();
  for (const Entry& entry : entries_)
    views_.push_back({examples_[entry.example].ids, examples_[entry.example].targets});
  for (Index portion = 0, begin = 0; portion < workload.portions; ++portion) {
    const Index end =
        std::ranges::upper_bound(entries_, portion, {}, &Entry::owner) - entries_.begin();
    plan_passes(plans_[portion], std::span(views_).subspan(begin, end - begin), workload.pass);
    begin = end;
  }
  return targets;
}

// A CPU takes a pass at once, so each lane needs room for one. A GPU may be dealt all the short
// examples of a batch, each in a pass of its own.
Index Feeder::staging_words() const {
  const Workload& workload = state_.layout.workload;
  const Index queued =
      (state_.layout.sequences + 1) * (workload.positions + 2 * workload.pass.unit * ranks_);
  return Batch::kWordsPerRow *
         std::max(workload.lanes * workload.pass.rows, workload.lanes == 1 ? queued : 0);
}

void Feeder::for_each_pass(Device& device, std::span<Token> staging, std::uint64_t seed,
                           Callback<const LanePass&> run) {
  const Workload& workload = state_.layout.workload;
  Turns portions(workload.portions, workload.lanes);
  device.on_lanes(workload.lanes, [&](Device& lane_device, Index lane) {
    std::span<Token> words = staging.subspan(lane * state_.inputs.rows);
    portions.take(lane, [&](Index portion) {
      const std::vector<PassPlan>& plans = plans_[portion];
      for (const PassPlan& plan : plans) {
        const Tensor inputs = state_.inputs.matrix(lane).first_rows(Batch::words_of(plan.shape));
        write_pass(words, plan, seed);
        lane_device.upload(inputs, words.data());
        if (!device.is_host()) words = words.subspan(inputs.rows);
        Batch batch(inputs, plan.shape);
        batch.first = &plan == &plans.front();
        batch.last = &plan == &plans.back();
        batch.portion = portion;
        run({lane_device, lane, batch});
      }
    });
  });
}

PassWork Feeder::work() const {
  PassWork total;
  for (const std::vector<PassPlan>& plans : plans_) {
    for (const PassPlan& plan : plans) total += plan.work;
  }
  return total;
}

}  // namespace loramuon
