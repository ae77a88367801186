// The model in training, as an objective sees it.
#pragma once

#include "engine/job/batch.h"
#include "model/session.h"

namespace loramuon {

// Under int8, only training rounds the activations.
enum class Arithmetic : std::uint8_t { training, validation };

// Every rank must call its methods: each takes a share of the examples, and all get all results.
struct Policy {
  Device& device;
  Session& session;
  ProcessGroup& processes;

  LogProbs log_probs(const Batch& batch, Arithmetic arithmetic) const;
  // Of what `add` puts into a batch for each of many records. Nothing if a signal came.
  std::optional<LogProbs> log_probs(Index records, Callback<Index, Batch&> add,
                                    Arithmetic arithmetic) const;
};

}  // namespace loramuon
