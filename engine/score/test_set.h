// Examples with their answers, to score a model on.
#pragma once

#include "engine/job/splits.h"

namespace loramuon {

struct TestExample {
  Content content;
  Index line = 0;
};

struct TestSet {
  std::vector<TestExample> examples;
  Task task = Task::text;
  Labels labels;  // for a model that was trained on none
};

// `trained` is that of the run that the set is for, whose labels help to tell the task.
TestSet read_test_set(const ModelSpec& spec, const RunTask& trained,
                      const std::vector<std::string>& files);
// Up to `most` of a run's validation examples, evenly spaced. There are none among documents.
TestSet held_out_test_set(const ModelSpec& spec, const Splits& splits, Index most);

}  // namespace loramuon
