#include "engine/job/splits.h"

#include <cmath>
#include <unordered_map>

#include "engine/run/manifest.h"
#include "kernels/random.h"

namespace loramuon {
namespace {

Index reading_threads = 1;

LoadedCorpus load_files(const ModelSpec& spec, const std::vector<std::string>& names, Split split) {
  return load_corpus(corpus_of(spec.config, names, split), spec.tokenizer_spec, *spec.tokenizer,
                     spec.config.train.sequence_length, reading_threads);
}

void require_targets(const Dataset& validation) {
  if (validation.rows() < 1) {
    throw DataError(
        "the validation split is empty (it needs two tokens, or one example): raise "
        "data.validation_fraction, or name more text in data.validation");
  }
}

using Lots = std::vector<std::uint32_t>;  // for each example

std::unordered_map<std::uint32_t, Index> group_sizes(const Lots& groups) {
  std::unordered_map<std::uint32_t, Index> sizes;
  for (const std::uint32_t group : groups) ++sizes[group];
  return sizes;
}

// The examples of one prompt share a lot. A prompt with far more than the `count` to be held out,
// such as a greeting, says little about its examples, and then only equal ones share a lot.
Lots draw_lots(const Config& config, const std::deque<ExampleKey>& keys, Index count) {
  constexpr Index kFewestToPart = 10;
  const bool may_part = config.pins.format >= 3;
  Lots groups;
  for (const ExampleKey& key : keys) groups.push_back(key.prompt);
  auto sizes = group_sizes(groups);
  for (std::size_t i = 0; may_part && i < keys.size(); ++i) {
    if (sizes[keys[i].prompt] >= std::max(kFewestToPart, 2 * count + 1)) groups[i] = keys[i].whole;
  }
  sizes = group_sizes(groups);
  for (std::uint32_t& group : groups) {
    const bool is_most_of_the_data = may_part && 2 * sizes[group] > std::ssize(keys);
    group = is_most_of_the_data ? UINT32_MAX
                                : static_cast<std::uint32_t>(
                                      Random(config.seed, "hold out", group).below(Index{1} << 32));
  }
  return groups;
}

// For each example, whether it is among about `count` with the lowest lots.
std::vector<bool> lowest_lots(const Lots& lots, Index count) {
  std::vector<std::uint32_t> ranked = lots;
  std::ranges::nth_element(ranked, ranked.begin() + count - 1);
  const std::uint32_t last = ranked[count - 1];
  // The prompt at the border goes to the side that has more of its examples, or that needs it.
  const Index below = std::ranges::count_if(lots, [&](std::uint32_t lot) { return lot < last; });
  const Index tied = std::ranges::count(lots, last);
  if (tied == std::ssize(lots)) {
    throw DataError(
        R"(the examples are all alike, so none can be held out at random: set data.hold_out to "end", or name a file in data.validation)");
  }
  const bool holds_border =
      below == 0 || (2 * (count - below) >= tied && below + tied < std::ssize(lots));
  std::vector<bool> held;
  for (const std::uint32_t lot : lots) held.push_back(lot < last || (holds_border && lot == last));
  return held;
}

Index trained_size(const DataConfig& data, const Dataset& all) {
  if (!data.validation.empty()) return all.size();
  return static_cast<Index>(
      std::floor(static_cast<double>(all.size()) * (1 - data.validation_fraction)));
}

// For each example of data.train, whether it is held out.
std::vector<bool> held_out_examples(const Config& config, const LoadedCorpus& corpus) {
  const Index size = corpus.dataset.size();
  const Index count = size - trained_size(config.data, corpus.dataset);
  if (config.data.hold_out == HoldOut::random && count > 0 && count < size)
    return lowest_lots(draw_lots(config, corpus.keys, count), count);
  std::vector<bool> held(size - count);
  held.resize(size, true);
  return held;
}

// A run that goes on with the labels of an earlier one keeps all of those.
RunTask task_of(const DataConfig& data, const LoadedCorpus& corpus, const std::vector<bool>& held,
                const Labels& earlier) {
  const AnswerTally& answers = corpus.answers;
  const auto is_trained = [&](Index example) { return !held[example]; };
  RunTask task{.task = data.task ? data.task : answers.task(earlier),
               .commonest_answer = answers.commonest(is_trained),
               .longest_answer = corpus.longest_answer,
               .pair_separator = corpus.pair_separator,
               .examples = std::ranges::count(held, false)};
  if (task.task != Task::label) return task;
  std::ranges::set_union(answers.labels(is_trained),
                         answers.is_mostly_among(earlier) ? earlier : Labels(),
                         std::back_inserter(task.labels));
  return task;
}

}  // namespace

void set_reading_threads(Index threads) { reading_threads = threads; }

LoadedCorpus load_training_data(const ModelSpec& spec) {
  const Config& config = spec.config;
  if (config.data.train.empty()) {
    throw InputError("data.train is missing: name a text file, or \"tinyshakespeare\"");
  }
  try {
    return load_files(spec, config.data.train, Split::train);
  } catch (const DataError& error) {
    if (config.pins.format == kRunFormat) throw;
    throw DataError("{}\nThe earlier release that began {} may have misread this data. If so, {}",
                    error.what(), config.pins.run, how_to_go_on({config.pins.run}));
  }
}

Splits split(const ModelSpec& spec, const LoadedCorpus& corpus) {
  const DataConfig& data = spec.config.data;
  const Dataset& all = corpus.dataset;
  Splits splits{.cut_examples = corpus.cut_examples, .skipped_examples = corpus.skipped_examples};
  std::deque<ExampleKey> train_keys;
  std::deque<ExampleKey>& validation_keys = splits.validation_keys;
  // A run that has begun has its own copy of what its source has seen.
  const RunPaths earlier{spec.config.pins.run.empty() ? spec.config.model.init_from
                                                      : spec.config.pins.run};
  if (all.has_examples()) {
    const std::vector<bool> held = held_out_examples(spec.config, corpus);
    splits.train = all.filtered([&](Index i) { return !held[i]; });
    splits.validation = all.filtered([&](Index i) { return held[i]; });
    for (Index i = 0; i < all.size(); ++i)
      (held[i] ? validation_keys : train_keys).push_back(corpus.keys[i]);
    splits.task = task_of(data, corpus, held, read_task(earlier).value_or(RunTask()).labels);
  } else {
    splits.train = all.part(0, trained_size(data, all));
    splits.validation = all.part(splits.train.size(), all.size() - splits.train.size());
  }
  if (!data.validation.empty()) {
    LoadedCorpus validation = load_validation(spec, data.validation);
    splits.validation = std::move(validation.dataset);
    validation_keys = std::move(validation.keys);
  }
  splits.seen.add(train_keys);
  splits.seen.add_those_of(earlier);
  splits.overlap = splits.seen.overlap_with(validation_keys);
  // A random hold-out parts a prompt only where that is harmless.
  if (data.validation.empty() && data.hold_out == HoldOut::random) splits.overlap.prompts = 0;
  warn_of(splits.overlap, splits.validation.size(), "validation examples");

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

LoadedCorpus load_validation(const ModelSpec& spec, const std::vector<std::string>& files,
                             Split split) {
  LoadedCorpus validation = load_files(spec, files, split);
  require_targets(validation.dataset);
  return validation;
}

}  // namespace loramuon
