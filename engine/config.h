#pragma once

#include <optional>
#include <string>
#include <vector>

#include "data/json.h"
#include "kernels/operations.h"
#include "optim/settings.h"

namespace loramuon {

struct DataConfig {
  std::vector<std::string> train, validation;
  double validation_fraction = 0.1;
  std::string tokenizer;  // "char", "byte", "pretrained" or a path
  std::string encoding;
};

struct ModelConfig {
  Index width = 128, layers = 2, heads = 2;
  bool final_norm = false;
  std::string pretrained;
  std::optional<Precision> frozen_precision;  // follows train.precision
};

struct LoraConfig {
  Index rank = 0;
  double gauge_scale = 1;
  std::optional<double> alpha;  // follows the rank
  std::vector<std::string> targets;
  std::string init_from;
};

struct TrainConfig {
  Index steps = 128;
  bool compute_match = false;
  Index batch_size = 64, sequence_length = 128, micro_batch_size = 0;
  Precision precision = Precision::fp32;
  ScheduleKind schedule = ScheduleKind::linear;
  Index warmup_steps = 0, eval_every = 0, checkpoint_every = 0, diagnostics_every = 0, patience = 0;
  bool recompute = false, tensorboard = false;
};

// config_fields.cpp describes each key.
struct Config {
  Index seed = 0;
  DataConfig data;
  ModelConfig model;
  LoraConfig lora;
  OptimizerSettings optimizer;
  TrainConfig train;
};

// A config's JSON with its paths made absolute, and "key.path=value" overrides applied.
Json read_config_json(const Path& path, const std::vector<std::string>& overrides);
void apply_overrides(Json& config, const std::vector<std::string>& overrides);
// Sets one dotted key. A relative path in `value` is taken from `folder`.
void set_config_key(Json& config, const std::string& key, const Json& value, const Path& folder);
void resolve_config_paths(Json& config, const Path& folder);

// Checks every key and fills in the defaults.
Config parse_config(const Json& json);
Json to_json(Config config);
// By dotted key.
std::map<std::string, Json> config_values(Config config);
Json config_schema();

// Throws for a key that is not among `known`, and suggests the nearest.
void require_known_key(const std::string& key, const std::vector<std::string>& known);

}  // namespace loramuon
