#include "engine/job/model_spec.h"

#include "data/chat/chat_template.h"
#include "data/hub/download.h"
#include "data/io/log.h"
#include "data/io/text.h"
#include "data/tokenizer/older_files.h"
#include "engine/exchange/peft.h"
#include "engine/run/manifest.h"
#include "engine/run/origin.h"
#include "model/pretrained.h"

namespace loramuon {
namespace {

TokenizerSpec choose_tokenizer(const Config& config, const BaseModel* base) {
  const DataConfig& data = config.data;
  if (base != nullptr && data.tokenizer == "pretrained") {
    if (has_tokenizer(base->folder())) return TokenizerSpec::of_bpe(base->folder());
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
  if (data.train.empty()) return {.kind = "byte"};  // reading the data says what is missing
  std::vector<std::string> names = data.train;
  names.insert(names.end(), data.validation.begin(), data.validation.end());
  const Corpus corpus = corpus_of(config, names, Split::all);
  ModelSpec bytes{.config = config, .tokenizer = make_byte_tokenizer(false)};
  adopt_chat_template(bytes);
  TokenizerSpec spec{.kind = data.tokenizer};
  if (spec.kind == "char") spec.code_points = code_points_of(corpus, bytes.tokenizer_spec);
  if (corpus.has_records()) spec.end_token = static_cast<Token>(spec.make()->size());
  return spec;
}

TokenizerSpec tokenizer_for_training(const ModelSpec& spec) {
  if (const auto origin = tokenizer_origin(spec.config)) {
    require_base_of(*origin, spec);
    return stored_tokenizer(*origin, read_manifest(*origin));
  }
  TokenizerSpec chosen = choose_tokenizer(spec.config, spec.base.get());
  const RunPaths run{spec.config.pins.run};
  if (run.folder.empty() || chosen.kind != "bpe") return chosen;
  // The run keeps what the files beside tokenizer.json said when it began.
  TokenizerSpec stored = stored_tokenizer(run, read_manifest(run));
  stored.file = chosen.file;
  return stored.kind == chosen.kind ? stored : chosen;
}

Adapters adapters_of(const Config& config, const Architecture& architecture) {
  const LoraConfig& lora = config.lora;
  Adapters adapters{.rank = lora.rank,
                    .dropout = static_cast<float>(lora.dropout),
                    .over_run = !config.pins.frozen_base.empty()};
  if (lora.rank > 0 && lora.alpha) adapters.scale = *lora.alpha / static_cast<double>(lora.rank);
  for (const std::string& target : lora.targets) {
    const std::vector<std::string> matches = matrices_named(architecture, target);
    adapters.targets.insert(adapters.targets.end(), matches.begin(), matches.end());
    if (lora.dropout > 0 && std::ranges::any_of(matches, is_of_experts))
      throw InputError("adapters on experts take no lora.dropout, as in PEFT: leave it out");
    if (!matches.empty()) continue;
    std::vector<std::string> known;
    for (const std::string& matrix : adaptable_matrices(architecture)) {
      known.push_back(foreign_name(architecture.family, matrix));
    }
    throw InputError("lora.targets: \"{}\" matches no matrix of this model, which has {}", target,
                     to_text(known));
  }
  return adapters;
}

// Completes a spec whose config, base model and tokenizer are set.
void derive_architecture(ModelSpec& spec) {
  const Config& config = spec.config;
  if (spec.base) {
    spec.architecture = spec.base->architecture();
    RopeScaling& rope = spec.architecture.rope_scaling;
    if (!rope.long_divisors.empty() && config.train.sequence_length > rope.original_length)
      rope.divisors = rope.long_divisors;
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
  const bool has_last_position =
      shape.learned_positions > 0 || shape.rope_scaling.query_growth != 0;
  if (has_last_position && config.train.sequence_length > shape.context) {
    throw InputError("train.sequence_length ({}) is more than the model's {} positions",
                     config.train.sequence_length, shape.context);
  }
  spec.adapters = adapters_of(config, shape);
  spec.data_shape = DataShape::of_text(config.train.sequence_length);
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
  if (spec.base) spec.tokenizer_spec.vocabulary = spec.base->architecture().vocabulary;
  spec.tokenizer = spec.tokenizer_spec.make();
  if (!tokenizer) adopt_chat_template(spec);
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

ModelSpec with_config(ModelSpec spec, const Config& config) {
  const std::string commit = spec.config.pins.commit;
  spec.config = config;
  spec.config.pins.commit = commit;
  derive_architecture(spec);
  return spec;
}

void adopt_chat_template(ModelSpec& spec) {
  const std::string& name = spec.config.data.chat_template;
  if (name.empty()) return;
  spec.tokenizer_spec.chat_templates = {{"default", name == "chatml"
                                                        ? chatml_template(*spec.tokenizer)
                                                        : read_text(name, kLargestConfig)}};
}

DataShape shape_for_objective(DataShape records, const ModelSpec& spec) {
  const ObjectiveConfig& objective = spec.config.objective;
  // KTO also puts each prompt before another record's answer.
  if (objective.name == ObjectiveName::kto)
    records.longest = std::min(2 * records.longest, spec.config.train.sequence_length);
  if (objective.name == ObjectiveName::grpo) {
    records.longest = std::min(records.longest + objective.max_tokens, spec.context());
    records.mean_targets = static_cast<double>(objective.max_tokens) / 2;  // a guess
    records.mean_inputs += records.mean_targets;
  }
  // The other answers to a prompt add only their own rows.
  const auto others = static_cast<double>(objective.examples_per_record() - 1);
  records.mean_inputs += others * records.mean_targets;
  records.mean_targets += others * records.mean_targets;
  return records;
}

ObjectiveName objective_of_files(const Config& config, const std::vector<std::string>& names) {
  const Corpus corpus = corpus_of(config, names, Split::train);
  if (corpus.files.empty() || !corpus.files.front().has_records()) return ObjectiveName::sft;
  const Value record = corpus.files.front().first_record();
  for (const FieldNames& chosen : config.data.fields) {
    const bool names_answer = !chosen.completion.empty() || !chosen.text.empty();
    if (!names_answer || !find_chosen(record, chosen, true)) continue;
    const bool names_feedback = config.objective.has_reference() && chosen.completion.size() == 2;
    return names_feedback ? config.objective.name : ObjectiveName::sft;
  }
  return objective_of_fields(record);
}

Config with_objective(Config config, ObjectiveName name) {
  if (config.objective.name == name) return config;
  for (FieldNames& chosen : config.data.fields) {
    // The second was the rejected answer, or the verdict.
    if (config.objective.has_reference() && chosen.completion.size() == 2)
      chosen.completion.pop_back();
  }
  config.objective = {.name = name, .beta = config.objective.beta};
  return config;
}

Corpus corpus_of(const Config& given, const std::vector<std::string>& names, Split split,
                 bool prompts) {
  const Config config = prompts ? with_objective(given, ObjectiveName::sft) : given;
  const ObjectiveConfig& objective = config.objective;
  const DataConfig& data = config.data;
  std::vector<Path> paths;
  paths.reserve(names.size());
  for (const std::string& name : names)
    paths.push_back(name == "tinyshakespeare" ? tinyshakespeare_path() : Path(name));
  return Corpus(
      paths,
      {.encoding = data.encoding,
       .format = data.format,
       .fields = data.fields,
       .fields_must_fit = names == data.train || config.pins.names_fields,
       .has_header = data.header,
       .guesses_tables =
           prompts || !config.model.pretrained.empty() || objective.name != ObjectiveName::sft,
       .as_format_1 = !prompts && config.pins.format == 1 && objective.name == ObjectiveName::sft,
       .objective = objective.name,
       .has_answers = objective.reward.empty() || objective.reward_task(),
       // Runs of the earlier formats read whole folders.
       .split = config.pins.format >= 3 || split == Split::test ? split : Split::all},
      {data.chat, data.system, data.train_on, config.pins.date, data.template_variables});
}

}  // namespace loramuon
