#pragma once

#include <future>

#include "data/corpus/corpus.h"
#include "engine/exchange/base_model.h"
#include "engine/run/manifest.h"

namespace loramuon {

// All that decides what a model computes, but for its weights.
struct ModelSpec {
  Config config;
  std::shared_ptr<const BaseModel> base;  // null from scratch
  TokenizerSpec tokenizer_spec;
  std::shared_ptr<const Tokenizer> tokenizer;
  Architecture architecture;
  Adapters adapters;

  Json base_identity() const { return base ? Json(base->identity()) : Json(); }
  // The positions that generation may use.
  Index context() const { return std::max(architecture.context, config.train.sequence_length); }
};

struct Splits {
  Dataset train, validation;
  Index cut_examples = 0, skipped_examples = 0;
};

// A config with its files read and checked: whatever can be wrong with the input is found here.
struct Job : ModelSpec {
  std::shared_ptr<const Splits> data;
  // They read all the data, so they are taken on first use, and once for all the jobs that share
  // it.
  std::shared_future<Fingerprints> fingerprints;

  RunIdentity identity() const {
    return {config, tokenizer_spec, base_identity(), fingerprints.get()};
  }
};

// With `tokenizer` unset, one is made as the config says.
ModelSpec describe_model(Config config, const std::optional<TokenizerSpec>& tokenizer = {});
// Throws unless the base model is the one that the run was trained on.
void require_base_of(const RunPaths& run, const ModelSpec& spec);
Splits load_splits(const ModelSpec& spec);
// Shares the tokenizer, base model and data of `similar` wherever the configs agree.
Job prepare_job(const Config& config, const Job* similar = nullptr);

// Whole files as a validation set.
Dataset load_validation(const ModelSpec& spec, const std::vector<std::string>& files);

}  // namespace loramuon
