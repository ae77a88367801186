// A config with its files read and checked: whatever can be wrong with the input is found here.
#pragma once

#include <future>

#include "engine/job/splits.h"
#include "engine/run/manifest.h"

namespace loramuon {

struct Job : ModelSpec {
  std::shared_ptr<const Splits> data;
  // They read all the data, so they are taken on first use, and once for all the jobs that share
  // it.
  std::shared_future<Fingerprints> fingerprints;

  RunIdentity identity() const {
    return {config, tokenizer_spec, base_identity(), fingerprints.get()};
  }
};

// Shares the tokenizer, base model and data of `similar` wherever the configs agree.
Job prepare_job(const Config& config, const Job* similar = nullptr);
// The same, for training data that is loaded already.
Job prepare_job(ModelSpec spec, const LoadedCorpus& corpus);

}  // namespace loramuon
