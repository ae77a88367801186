// What is trained on, and what is held out.
#pragma once

#include "engine/job/model_spec.h"
#include "engine/run/run_task.h"
#include "engine/run/seen_examples.h"

namespace loramuon {

struct Splits {
  Dataset train, validation;
  Index cut_examples = 0, skipped_examples = 0;
  SeenExamples seen;  // in this run's training, and in that of the run that it goes on from
  Overlap overlap;    // of the validation examples with those
  std::deque<ExampleKey> validation_keys;
  RunTask task;
};

// How many threads tokenize records, in this whole process. It changes no result.
void set_reading_threads(Index threads);

// All of data.train.
LoadedCorpus load_training_data(const ModelSpec& spec);
Splits split(const ModelSpec& spec, const LoadedCorpus& corpus);
inline Splits load_splits(const ModelSpec& spec) { return split(spec, load_training_data(spec)); }
// Whole files as a validation set.
LoadedCorpus load_validation(const ModelSpec& spec, const std::vector<std::string>& files,
                             Split split = Split::validation);

}  // namespace loramuon
