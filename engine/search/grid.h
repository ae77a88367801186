#pragma once

#include "data/io/json.h"
#include "engine/run/origin.h"

namespace loramuon {

constexpr Index kMostCells = 100'000;
constexpr const char* kRateKey = "optimizer.lr";
constexpr const char* kSeedKey = "seed";

// One run of a sweep.
struct Cell {  // NOLINT(bugprone-exception-escape): moving its JSON cannot throw
  std::string variant;
  Json settings;  // dotted key -> value, for the grid's keys
  Config config;

  std::string describe() const;
};

struct Grid {
  std::vector<Cell> cells;
  std::string paired_key;  // the key whose values are compared seed by seed, if any
};

// Fills in what a config leaves open, as `finetune` does.
using RecipeChooser = std::function<Config(const UserConfig&)>;

// Expands a sweep file, and checks the config of every cell. The overrides apply to its base.
Grid read_sweep(const Path& path, const std::vector<std::string>& overrides,
                const RecipeChooser& finetune = {});

// What a cell is known by.
std::string identity_of(const Config& config);

// `value` to four significant digits, as log-spaced rates are written.
double tidy_rate(double value);

}  // namespace loramuon
