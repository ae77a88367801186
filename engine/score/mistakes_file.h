#pragma once

#include "data/corpus/record_format.h"
#include "engine/run/answers.h"
#include "engine/score/scoring.h"

namespace loramuon {

// The file of `eval --mistakes`. It replaces an earlier one of its kind, and nothing else.
class MistakesFile {
 public:
  explicit MistakesFile(Path path);

  // The most confident mistakes come first, since there the reference is often what is wrong.
  void write(const TestSet& set, const Graded& graded, const Calibration& calibration) const;

 private:
  Path path_;
  RecordFormat format_;
};

}  // namespace loramuon
