// A file of prompts in, the same file out with an answer in each row.
#pragma once

#include "engine/infer/answerer.h"
#include "engine/infer/saved_model.h"
#include "engine/run/answers.h"

namespace loramuon {

struct PredictionTotals {
  Index rows = 0, generated_tokens = 0;
  Index prompt_tokens = 0;                  // with their common prefix counted once
  Index resumed_rows = 0;                   // that were in the file already
  Index unanswered_rows = 0, cut_rows = 0;  // of the others
  double seconds = 0;                       // without loading the weights
  double decoding_tokens_per_second = 0;
  Precision precision = Precision::fp32;
};

// Reads the files twice, and holds only the rows that are being answered.
PredictionTotals predict(Device& device, const SavedModel& saved,
                         const std::vector<std::string>& files, const Path& out, bool resumes,
                         const AnswerOptions& options);

// What turns a label's probability into its confidence.
Calibration calibration_of(const SavedModel& saved);

}  // namespace loramuon
