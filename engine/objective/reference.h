// reference.safetensors: what the weights that a run started from make of its answers.
#pragma once

#include "engine/job/splits.h"
#include "engine/objective/policy.h"

namespace loramuon {

// It has two log-probabilities for each record. Summed over an answer, int8's rounding could swamp
// a margin, so each is computed in the arithmetic that the policy's will be.
class Reference {
 public:
  // Adds the two examples of a record.
  using ExampleWriter = std::function<void(const Dataset& data, Index record, Batch& batch)>;
  using ProgressSink = std::function<void(Index done, Index records)>;

  Reference(const Config& config, const Splits& data, const Policy& policy, ExampleWriter write)
      : config_(config), data_(data), policy_(policy), write_(std::move(write)) {}

  // From the model's weights as they are now: for the records that so many steps draw, and the
  // held-out ones. Returns false if a signal came.
  bool compute(Index steps, const ProgressSink& progress = {});
  // Returns false if the run has none for so many steps. The leader reads it for all ranks.
  bool load(const RunPaths& run, Index steps);
  void save(const RunPaths& run) const;

  LogProbs of_training(std::span<const Index> records) const;
  const LogProbs& of_validation() const { return validation_; }

 private:
  Index records_drawn_in(Index steps) const;
  bool read(const Path& path, Index steps);

  const Config& config_;
  const Splits& data_;
  Policy policy_;
  ExampleWriter write_;
  LogProbs train_, validation_;  // [records, 2]
  Index drawn_ = 0;              // how many of the first epoch's draws it covers
};

}  // namespace loramuon
