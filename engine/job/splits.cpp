#include "engine/job/splits.h"

#include <cmath>

#include "kernels/random.h"

namespace loramuon {
namespace {

LoadedCorpus load_files(const ModelSpec& spec, const std::vector<std::string>& names) {
  return load_corpus(corpus_of(spec.config, names), spec.tokenizer_spec, *spec.tokenizer,
                     spec.config.train.sequence_length);
}

void require_targets(const Dataset& validation) {
  if (validation.rows() < 1) {
    throw DataError(
        "the validation split is empty (it needs two tokens, or one example): raise "
        "data.validation_fraction, or name more text in data.validation");
  }
}

// Draws a lot for each prompt, and holds out the lowest: about `count` examples.
void hold_out_at_random(Splits& splits, const LoadedCorpus& corpus, Index count,
                        std::uint64_t seed) {
  std::vector<std::uint32_t> lots;
  lots.reserve(corpus.prompts.size());
  for (const std::uint32_t prompt : corpus.prompts) {
    lots.push_back(
        static_cast<std::uint32_t>(Random(seed, "hold out", prompt).below(Index{1} << 32)));
  }
  std::vector<std::uint32_t> ranked = lots;
  std::ranges::nth_element(ranked, ranked.begin() + count - 1);
  const std::uint32_t last = ranked[count - 1];
  // The prompt at the border goes to the side that has more of its examples, or that needs it.
  const Index below = std::ranges::count_if(lots, [&](std::uint32_t lot) { return lot < last; });
  const Index tied = std::ranges::count(lots, last);
  if (tied == std::ssize(lots)) {
    throw DataError(
        R"(every example has the same prompt, so none can be held out at random: set data.hold_out to "end", or name a file in data.validation)");
  }
  const bool holds_border =
      below == 0 || (2 * (count - below) >= tied && below + tied < std::ssize(lots));
  const auto is_held = [&](Index i) { return lots[i] < last || (holds_border && lots[i] == last); };
  splits.validation = corpus.dataset.filtered(is_held);
  splits.train = corpus.dataset.filtered(std::not_fn(is_held));
}

}  // namespace

LoadedCorpus load_training_data(const ModelSpec& spec) {
  if (spec.config.data.train.empty()) {
    throw InputError("data.train is missing: name a text file, or \"tinyshakespeare\"");
  }
  return load_files(spec, spec.config.data.train);
}

Splits split(const ModelSpec& spec, const LoadedCorpus& corpus) {
  const DataConfig& data = spec.config.data;
  Splits splits{corpus.dataset, {}, corpus.cut_examples, corpus.skipped_examples};
  const Index size = corpus.dataset.size();
  const auto kept =
      static_cast<Index>(std::floor(static_cast<double>(size) * (1 - data.validation_fraction)));
  if (!data.validation.empty()) {
    splits.validation = load_validation(spec, data.validation);
  } else if (data.hold_out == HoldOut::random && corpus.dataset.has_examples() && kept > 0 &&
             kept < size) {
    hold_out_at_random(splits, corpus, size - kept, spec.config.seed);
  } else {
    splits.train = corpus.dataset.part(0, kept);
    splits.validation = corpus.dataset.part(kept, size - kept);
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

}  // namespace loramuon
