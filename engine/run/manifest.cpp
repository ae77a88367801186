#include "engine/run/manifest.h"

#include <set>

#include "data/io/gguf.h"
#include "data/io/log.h"
#include "engine/config/parser.h"
#include "kernels/error.h"

namespace loramuon {
namespace {

Json describe_tokenizer(const TokenizerSpec& spec) {
  Json json = {{"kind", spec.kind}, {"end_token", spec.end_token ? Json(*spec.end_token) : Json()}};
  if (spec.kind == "char") json["code_points"] = spec.code_points;
  if (spec.kind == "none") json["size"] = spec.size;
  if (spec.kind == "bpe") {
    Checksum checksum;
    checksum.add_rest_of(*open_input(spec.file));
    json.update({{"checksum", checksum.hex()},
                 {"other_end_tokens", spec.other_end_tokens},
                 {"prefix", spec.prefix ? Json(*spec.prefix) : Json()},
                 {"special_tokens", spec.special_tokens},
                 {"chat_templates", spec.chat_templates}});
  }
  return json;
}

Json manifest_of(const RunIdentity& job) {
  return {{"format_version", job.config.pins.format},
          {"base_commit", job.config.pins.commit},
          {"date", job.config.pins.date},
          {"has_frozen_base", !job.config.pins.frozen_base.empty()},
          {"config", to_json(job.config)},
          {"tokenizer", describe_tokenizer(job.tokenizer)},
          {"base_model", job.base_model},
          {"train_data", job.data.train},
          {"validation_data", job.data.validation}};
}

void require_same_job(const RunPaths& run, const RunIdentity& job, const Json& now) {
  // These change where things are found or how the work is done and reported, not what is trained.
  // Files are compared by their contents below.
  static const std::set<std::string> may_change = {"data.train",
                                                   "data.validation",
                                                   "data.tokenizer",
                                                   "data.encoding",
                                                   "model.pretrained",
                                                   "lora.init_from",
                                                   "train.steps",
                                                   "train.micro_batch_size",
                                                   "train.recompute",
                                                   "train.eval_every",
                                                   "train.checkpoint_every",
                                                   "train.diagnostics_every",
                                                   "train.patience",
                                                   "train.tensorboard",
                                                   "train.checkpoint_seconds",
                                                   "model.init_from",
                                                   "train.epochs",
                                                   "data.chat_template",
                                                   "data.format",
                                                   "data.header",
                                                   "data.task",
                                                   "data.fields",
                                                   "objective.reward_timeout"};
  const Json before = read_manifest(run);
  const auto refuse = [&](const std::string& difference) {
    throw InputError("cannot resume {}: {}. Change it back, or {}", run.folder.string(), difference,
                     how_to_go_on(run));
  };
  if (member(before, "base_model") != now["base_model"]) {
    refuse("the base model (model.pretrained) is not the one that the run started from");
  }
  auto stored = config_values(parse_config(member(before, "config")));
  std::string changes;
  for (const auto& [key, value] : config_values(job.config)) {
    if (stored[key] == value || may_change.contains(key)) continue;
    // A command that has failed may need mending.
    if (key == "objective.reward" && !job.config.objective.reward_after("command:").empty() &&
        to_text(stored[key]).starts_with("\"command:")) {
      log_warning("the reward command has changed, from {}", to_text(stored[key]));
      continue;
    }
    changes += fmt::format("{}{} was {} and is now {}", changes.empty() ? "" : "; ", key,
                           to_text(stored[key]), to_text(value));
  }
  if (!changes.empty()) refuse(changes);
  const auto differs = [&](const char* key) {
    return member(member(before, "tokenizer"), key) != member(now["tokenizer"], key);
  };
  // A GGUF file's tokenizer is derived from the file, which has been compared above.
  const bool is_derived =
      job.config.data.tokenizer == "pretrained" && is_gguf_file(job.config.model.pretrained);
  if (differs("kind") || differs("code_points") || (differs("checksum") && !is_derived) ||
      differs("size")) {
    const bool from_text =
        member(member(before, "tokenizer"), "kind") == "char" && job.tokenizer.kind == "char";
    refuse(from_text ? "the corpus (data.train) has changed, and with it the tokenizer's vocabulary"
                     : "the tokenizer (data.tokenizer) has changed");
  }
  const bool train_differs = member(before, "train_data") != now["train_data"];
  if (train_differs || member(before, "validation_data") != now["validation_data"]) {
    const char* files = train_differs || job.config.data.validation.empty()
                            ? "the corpus (data.train)"
                            : "the validation corpus (data.validation)";
    if (job.config.pins.format == kRunFormat) refuse(fmt::format("{} has changed", files));
    throw InputError(
        "cannot resume {}: {} has changed, or else the release that began the run misread its "
        "examples, which this one reads as any lines above say. If the files are as they were, {}",
        run.folder.string(), files, how_to_go_on(run));
  }
  if (stored["train.steps"] != job.config.train.steps) {
    log_warning("train.steps has changed, and the schedule follows the new count from here on");
  }
}

}  // namespace

std::string how_to_go_on(const RunPaths& run) {
  return fmt::format(
      "go on from its weights in a new --out: give `finetune` {0} as its model, or `train` --set "
      "model.init_from={0}",
      shell_word(run.folder));
}

Json read_manifest(const RunPaths& run) {
  Json manifest = read_json(run.manifest());
  const std::string name = run.manifest().string();
  require_format(reading(name, [&] { return manifest.value("format_version", Index{0}); }),
                 kRunFormat, name);
  return manifest;
}

TokenizerSpec stored_tokenizer(const RunPaths& run, const Json& manifest) {
  return reading(run.manifest().string(), [&] {
    const Json& json = manifest.at("tokenizer");
    TokenizerSpec spec{json.at("kind"), json.value("code_points", std::vector<std::int32_t>())};
    if (spec.kind == "bpe") spec.file = run.tokenizer();
    if (!json.at("end_token").is_null()) spec.end_token = json.at("end_token").get<Token>();
    spec.size = json.value("size", Index{0});
    spec.other_end_tokens = json.value("other_end_tokens", TokenList());
    if (!member(json, "prefix").is_null()) spec.prefix = json.at("prefix").get<TokenList>();
    spec.special_tokens = json.value("special_tokens", spec.special_tokens);
    spec.chat_templates = json.value("chat_templates", spec.chat_templates);
    return spec;
  });
}

Json admit_job(const RunPaths& run, const RunIdentity& job, bool resume) {
  Json manifest = manifest_of(job);
  if (exists(run.manifest())) {
    if (!resume) {
      throw InputError(
          "{} already holds a run: pass --resume to continue it, or choose another --out",
          run.folder.string());
    }
    require_same_job(run, job, manifest);
  } else {
    for (const Path& file :
         {run.config(), run.tokenizer(), run.metrics(), run.summary(), run.model(),
          run.best_model(), run.checkpoint(), run.previous_checkpoint(), run.frozen_base(),
          run.end_tokens(), run.seen_examples(), run.task(), run.answers(), run.reference(),
          run.rollouts()}) {
      if (exists(file)) {
        throw InputError("{} exists and is not part of a run: choose another --out", file.string());
      }
    }
  }
  return manifest;
}

void begin_run(const RunPaths& run, const RunIdentity& job, const Json& manifest) {
  write_json(run.manifest(), manifest);
  write_json(run.config(), manifest["config"]);
  if (job.tokenizer.kind == "bpe" && !exists(run.tokenizer())) {
    copy_whole_file(job.tokenizer.file, run.tokenizer());
  }
  // So that the folder serves as a tokenizer's.
  if (job.tokenizer.kind == "bpe")
    write_json(run.end_tokens(), {{"eos_token_id", job.tokenizer.end_tokens()}});
  // A copy, since the run that it came from may go on, or be deleted.
  if (!job.config.pins.frozen_base.empty() && !exists(run.frozen_base())) {
    copy_whole_file(job.config.pins.frozen_base, run.frozen_base());
  }
  remove(run.summary());  // until this attempt has written its own
}

}  // namespace loramuon
