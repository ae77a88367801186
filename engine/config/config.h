#pragma once

#include <optional>
#include <string>
#include <vector>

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

// fields.cpp describes each key.
struct Config {
  Index seed = 0;
  DataConfig data;
  ModelConfig model;
  LoraConfig lora;
  OptimizerSettings optimizer;
  TrainConfig train;
};

}  // namespace loramuon
