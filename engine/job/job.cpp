#include "engine/job/job.h"

#include <cmath>

#include "data/hub/download.h"
#include "data/io/log.h"
#include "engine/exchange/peft.h"
#include "engine/run/origin.h"
#include "model/pretrained.h"

namespace loramuon {
namespace {

CorpusFiles corpus_files(const DataConfig& data, const std::vector<std::string>& names) {
  CorpusFiles files{.encoding = data.encoding};
  for (const std::string& name : names) {
    files.paths.push_back(name == "tinyshakespeare" ? tinyshakespeare_path() : Path(name));
  }
  return files;
}

TokenizerSpec choose_tokenizer(const DataConfig& data, const BaseModel* base) {
  if (base != nullptr && data.tokenizer == "pretrained") {
    if (exists(base->folder() / "tokenizer.json")) return TokenizerSpec::of_bpe(base->folder());
    return {.kind = "none", .size = base->architecture().vocabulary};
  }
  if (data.tokenizer != "char" && data.tokenizer != "byte") {
    if (!exists(Path(data.tokenizer))) {
      throw InputError(
          R"(data.tokenizer must be "char", "byte", "pretrained" or a tokenizer.json; there is no {})",
          data.tokenizer);
    }
    TokenizerSpec spec = TokenizerSpec::of_bpe(data.tokenizer);
    if (base != nullptr && !spec.end_token) spec.add_end_tokens_of(base->folder());
    return spec;
  }
  if (base != nullptr) {
    log_warning("data.tokenizer is \"{}\", which the pretrained model was not trained with",
                data.tokenizer);
  }
  std::vector<std::string> names = data.train;
  names.insert(names.end(), data.validation.begin(), data.validation.end());
  const CorpusFiles files = corpus_files(data, names);
  TokenizerSpec spec{.kind = data.tokenizer};
  if (spec.kind == "char") spec.code_points = code_points_of(files);
  if (std::any_of(files.paths.begin(), files.paths.end(), is_json_lines)) {
    spec.end_token = static_cast<Token>(spec.make()->size());
  }
  return spec;
}

TokenizerSpec tokenizer_for_training(const ModelSpec& spec) {
  if (const auto origin = tokenizer_origin(spec.config)) {
    require_base_of(*origin, spec);
    return stored_tokenizer(*origin, read_manifest(*origin));
  }
  TokenizerSpec chosen = choose_tokenizer(spec.config.data, spec.base.get());
  const RunPaths run{spec.config.pins.run};
  if (run.folder.empty() || chosen.kind != "bpe") return chosen;
  // The run keeps what the files beside tokenizer.json said when it began.
  TokenizerSpec stored = stored_tokenizer(run, read_manifest(run));
  stored.file = chosen.file;
  return stored.kind == chosen.kind ? stored : chosen;
}

Adapters adapters_of(const Config& config, const Architecture& architecture) {
  const LoraConfig& lora = config.lora;
  Adapters adapters{.rank = lora.rank, .over_run = !config.pins.frozen_base.empty()};
  if (lora.rank > 0 && lora.alpha) adapters.scale = *lora.alpha / static_cast<double>(lora.rank);
  if (config.model.frozen_precision.value_or(config.train.precision) == Precision::bf16) {
    adapters.frozen_dtype = DType::bf16;
  }
  for (const std::string& target : lora.targets) {
    const std::vector<std::string> matches = matrices_named(architecture, target);
    adapters.targets.insert(adapters.targets.end(), matches.begin(), matches.end());
    if (!matches.empty()) continue;
    std::vector<std::string> known;
    for (const std::string& matrix : block_matrices(architecture)) {
      known.push_back(foreign_name(architecture.family, matrix));
    }
    throw InputError("lora.targets: \"{}\" matches no block matrix of this model, which has {}",
                     target, to_text(known));
  }
  return adapters;
}

// Completes a spec whose config, base model and tokenizer are set.
void derive_architecture(ModelSpec& spec) {
  const Config& config = spec.config;
  if (spec.base) {
    spec.architecture = spec.base->architecture();
    if (config.pins.format == 1) {
      spec.architecture.qkv_parts = 1;
      // Its dense runs have trained one tied matrix, whatever else the base held.
      spec.architecture.tied_head =
          spec.architecture.tied_head || (config.lora.rank == 0 && spec.base->claims_tied_head());
    }
  } else {
    spec.architecture = paper_architecture(spec.tokenizer->size(), config.model.width,
                                           config.model.layers, config.model.heads);
    spec.architecture.final_norm = config.model.final_norm;
  }
  const Architecture& shape = spec.architecture;
  if (spec.tokenizer->size() > shape.vocabulary) {
    throw InputError("data.tokenizer has {} ids, but the model's vocabulary has only {}",
                     spec.tokenizer->size(), shape.vocabulary);
  }
  if (shape.learned_positions > 0 && config.train.sequence_length > shape.learned_positions) {
    throw InputError("train.sequence_length ({}) is more than the model's {} positions",
                     config.train.sequence_length, shape.learned_positions);
  }
  spec.adapters = adapters_of(config, shape);
}

LoadedCorpus load_files(const ModelSpec& spec, const std::vector<std::string>& names) {
  LoadedCorpus corpus = load_corpus(corpus_files(spec.config.data, names), *spec.tokenizer,
                                    spec.config.train.sequence_length);
  if (corpus.cut_examples + corpus.skipped_examples > 0) {
    log_warning(
        "{}: {} examples were cut to train.sequence_length, and {} with no target were skipped",
        names.front(), corpus.cut_examples, corpus.skipped_examples);
  }
  return corpus;
}

void require_targets(const Dataset& validation) {
  if (validation.rows() < 1) {
    throw DataError(
        "the validation split is empty (it needs two tokens, or one example): raise "
        "data.validation_fraction, or name more text in data.validation");
  }
}

}  // namespace

ModelSpec describe_model(Config config, const std::optional<TokenizerSpec>& tokenizer) {
  ModelSpec spec{std::move(config)};
  if (!spec.config.model.pretrained.empty()) {
    spec.base = std::make_shared<BaseModel>(spec.config.model.pretrained, spec.config.pins.commit);
    spec.config.pins.commit = spec.base->commit();
  }
  // A saved run has its tokenizer, and its config already has the adapter's settings.
  if (!tokenizer && !spec.config.lora.init_from.empty()) {
    adopt_peft_settings(spec.config.lora, spec.base->architecture());
  }
  spec.tokenizer_spec = tokenizer ? *tokenizer : tokenizer_for_training(spec);
  spec.tokenizer = spec.tokenizer_spec.make();
  derive_architecture(spec);
  return spec;
}

void require_base_of(const RunPaths& run, const ModelSpec& spec) {
  if (member(read_manifest(run), "base_model") == spec.base_identity()) return;
  throw InputError(
      "the base model at {} is not the one that {} was trained on: name that one with --set "
      "model.pretrained=",
      spec.config.model.pretrained, run.folder.string());
}

Splits load_splits(const ModelSpec& spec) {
  const DataConfig& data = spec.config.data;
  const LoadedCorpus corpus = load_files(spec, data.train);
  Splits splits{corpus.dataset, {}, corpus.cut_examples, corpus.skipped_examples};
  if (data.validation.empty()) {
    const Index size = corpus.dataset.size();
    const auto kept =
        static_cast<Index>(std::floor(static_cast<double>(size) * (1 - data.validation_fraction)));
    splits.train = corpus.dataset.part(0, kept);
    splits.validation = corpus.dataset.part(kept, size - kept);
  } else {
    splits.validation = load_validation(spec, data.validation);
  }
  if (splits.train.choices() < 1 && splits.train.has_examples()) {
    throw DataError(
        "data.train: the training split is empty: add examples, or name a file in data.validation");
  }
  if (splits.train.choices() < 1) {
    throw DataError(
        "data.train is too short: its training split has {} tokens and one window needs {}; add "
        "text or lower train.sequence_length",
        splits.train.size(), spec.config.train.sequence_length + 1);
  }
  if (data.validation_fraction > 0) require_targets(splits.validation);
  return splits;
}

Dataset load_validation(const ModelSpec& spec, const std::vector<std::string>& files) {
  Dataset validation = load_files(spec, files).dataset;
  require_targets(validation);
  return validation;
}

Job prepare_job(const Config& config, const Job* similar) {
  if (config.data.train.empty()) {
    throw InputError("data.train is missing: name a text file, or \"tinyshakespeare\"");
  }
  const auto inputs = [](const Config& of) {
    return std::tie(of.data.train, of.data.validation, of.data.validation_fraction,
                    of.data.tokenizer, of.data.encoding, of.model.pretrained,
                    of.train.sequence_length, of.model.init_from, of.pins.format, of.pins.date);
  };
  if (similar != nullptr && inputs(similar->config) == inputs(config) &&
      config.lora.init_from.empty() &&
      (config.pins.commit.empty() || config.pins.commit == similar->config.pins.commit)) {
    Job job = *similar;
    job.config = config;
    job.config.pins.commit = similar->config.pins.commit;
    derive_architecture(job);
    return job;
  }
  Job job{describe_model(config)};
  job.data = std::make_shared<Splits>(load_splits(job));
  job.fingerprints = std::async(std::launch::deferred, [data = job.data] {
    return Fingerprints{data->train.fingerprint(), data->validation.fingerprint()};
  });
  return job;
}

}  // namespace loramuon
