// From a config to a model's shape and tokenizer.
#pragma once

#include <memory>

#include "data/corpus/corpus.h"
#include "engine/config/config.h"
#include "engine/exchange/base_model.h"
#include "engine/run/run_folder.h"
#include "model/tuning.h"

namespace loramuon {

// All that decides what a model computes, but for its weights.
struct ModelSpec {
  Config config;
  std::shared_ptr<const BaseModel> base;  // null from scratch
  TokenizerSpec tokenizer_spec;
  std::shared_ptr<const Tokenizer> tokenizer;
  Architecture architecture;
  Adapters adapters;
  DataShape data_shape;  // until data is read, that of running text
  Tuning tuning;

  Json base_identity() const { return base ? Json(base->identity()) : Json(); }
  // The positions that generation may use.
  Index context() const { return std::max(architecture.context, config.train.sequence_length); }
};

// With `tokenizer` unset, one is made as the config says.
ModelSpec describe_model(Config config, const std::optional<TokenizerSpec>& tokenizer = {});
// The same base model and tokenizer under another config.
ModelSpec with_config(ModelSpec spec, const Config& config);
// Puts data.chat_template, if that is set, in place of the model's own.
void adopt_chat_template(ModelSpec& spec);
// Throws unless the base model is the one that the run was trained on.
void require_base_of(const RunPaths& run, const ModelSpec& spec);

// Of the sequences that the objective makes of such records.
DataShape shape_for_objective(DataShape records, const ModelSpec& spec);

// What the first record of the files is for: SFT, DPO or KTO.
ObjectiveName objective_of_files(const Config& config, const std::vector<std::string>& names);
// The config of a run, for reading files of another kind than it was trained on.
Config with_objective(Config config, ObjectiveName name);

// Files, to be read as the config says. Those that hold `prompts` are read as tables wherever they
// look like one, and in all of today's forms, whatever the run was trained on.
Corpus corpus_of(const Config& given, const std::vector<std::string>& names, Split split,
                 bool prompts = false);

}  // namespace loramuon
