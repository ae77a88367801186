#pragma once

#include <optional>
#include <string>
#include <vector>

#include "data/corpus/data_file.h"
#include "data/corpus/example_maker.h"
#include "data/corpus/task.h"
#include "kernels/operations.h"
#include "optim/settings.h"

namespace loramuon {

enum class HoldOut : std::uint8_t { end, random };
// What tells which weights, or which run, did best on the held-out data.
enum class BestBy : std::uint8_t { loss, score };

inline const char* name_of(Precision precision) {
  return precision == Precision::int8   ? "int8"
         : precision == Precision::bf16 ? "bf16"
         : precision == Precision::tf32 ? "tf32"
                                        : "fp32";
}

struct DataConfig {
  std::vector<std::string> train, validation;
  double validation_fraction = 0.1;
  std::string tokenizer;  // "char", "byte", "pretrained" or a path
  std::string encoding;
  DataFormat format = DataFormat::automatic;
  std::optional<bool> header;
  FieldChoices fields;
  bool chat = false;
  std::string chat_template;  // "chatml" or a path
  Value template_variables;   // a dict, or null
  std::string system;
  TrainOn train_on = TrainOn::assistant;
  HoldOut hold_out = HoldOut::end;
  std::optional<Task> task;

  bool operator==(const DataConfig&) const = default;
};

inline const char* name_of(ObjectiveName objective) {
  return std::array{"sft", "dpo", "kto", "grpo"}.at(static_cast<std::size_t>(objective));
}

struct ObjectiveConfig {
  ObjectiveName name = ObjectiveName::sft;
  double beta = 0.1, sft_weight = 0;
  std::string reward;
  double reward_timeout = 60;
  Index group_size = 8, max_tokens = 256;

  // Whether it holds the policy against the model that the run started from.
  bool has_reference() const { return name == ObjectiveName::dpo || name == ObjectiveName::kto; }
  // How the reward compares an answer with the record's, if it does.
  std::optional<Task> reward_task() const {
    if (reward == "exact") return Task::text;
    if (reward == "number") return Task::number;
    return reward == "json" ? std::optional(Task::json) : std::nullopt;
  }
  // What follows such as "regex:" in the reward. Empty if it is of another kind.
  std::string reward_after(std::string_view kind) const {
    return reward.starts_with(kind) ? reward.substr(kind.size()) : "";
  }
  // The examples of a step, for each record that it draws.
  Index examples_per_record() const {
    if (name == ObjectiveName::grpo) return group_size;
    return name == ObjectiveName::dpo ? 2 : 1;
  }
};

struct ModelConfig {
  Index width = 128, layers = 2, heads = 2;
  bool final_norm = false;
  std::string pretrained, init_from;
  std::optional<DType> frozen_precision;
};

struct LoraConfig {
  Index rank = 0;
  double gauge_scale = 1, dropout = 0;
  std::optional<double> alpha;  // follows the rank
  std::vector<std::string> targets;
  std::string init_from;
};

struct TrainConfig {
  Index steps = 128;
  std::optional<double> epochs;  // sets the steps, once the data is read
  bool compute_match = false;
  Index batch_size = 64, sequence_length = 128, micro_batch_size = 0;
  Precision precision = Precision::fp32;
  ScheduleKind schedule = ScheduleKind::linear;
  Index warmup_steps = 0, eval_every = 0, checkpoint_every = 0, diagnostics_every = 0, patience = 0;
  std::optional<double> checkpoint_seconds;
  BestBy best_by = BestBy::loss;
  double adversarial_epsilon = 0, adversarial_weight_epsilon = 0;
  bool recompute = false, tensorboard = false;
};

// Of run.json. A run keeps the ways of the format that it began with. Format 1 read records and
// stepped GPT-2's fused matrix in another way, and format 2 never parted the examples of a prompt.
constexpr Index kRunFormat = 3;

// What no key says: it is settled when a run starts, and kept in its run.json.
struct Pins {
  Index format = kRunFormat;
  std::string commit;          // of a base model from the hub
  std::string date;            // for chat templates
  std::string frozen_base;     // a file of weights, for adapters over a dense run
  std::string run;             // the folder that these came from, if any
  bool names_fields = false;   // whether a command that opens a model was given data.fields
  bool runs_commands = false;  // a reward command, which only `train` and `finetune` allow
};

// fields.cpp describes each key.
struct Config {
  Index seed = 0;
  DataConfig data;
  ObjectiveConfig objective;
  ModelConfig model;
  LoraConfig lora;
  OptimizerSettings optimizer;
  TrainConfig train;
  Pins pins;

  bool has_adapters() const { return lora.rank > 0 || !lora.init_from.empty(); }
  // Whether the weights, if there are adapters, stay as something else trained them.
  bool has_base() const { return !model.pretrained.empty() || !pins.frozen_base.empty(); }
};

}  // namespace loramuon
