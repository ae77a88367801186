// seen.bin: the keys of the examples that a run, and the runs that it went on from, were trained
// on. It holds no text.
#pragma once

#include "data/corpus/corpus.h"
#include "engine/run/run_folder.h"

namespace loramuon {

// How many of some examples were trained on.
struct Overlap {
  Index examples = 0;
  Index prompts = 0;  // of the others: those whose prompt was, with another answer
};

class SeenExamples {
 public:
  void add(const std::deque<ExampleKey>& keys);
  // Adds nothing if the run has no such file.
  void add_those_of(const RunPaths& run);
  void save(const RunPaths& run) const;

  Overlap overlap_with(const std::deque<ExampleKey>& keys) const;

 private:
  void sort();

  std::vector<ExampleKey> keys_;  // ascending
};

// `what` names the examples, of which there are `count`.
void warn_of(const Overlap& overlap, Index count, const char* what);

}  // namespace loramuon
