// task.json: what a run was taught to answer, which `predict` and scoring go by.
#pragma once

#include "data/corpus/task.h"
#include "engine/run/run_folder.h"

namespace loramuon {

struct RunTask {
  std::optional<Task> task;  // nothing for running text or documents
  Labels labels;
  std::string commonest_answer;               // empty if none came twice
  Index longest_answer = 0;                   // in tokens
  std::optional<std::string> pair_separator;  // if pairs were joined with no chat template
  Index examples = 0;                         // that were trained on; 0 if that was not stored
};

void save_task(const RunPaths& run, const RunTask& task);
// Nothing if the run has no such file.
std::optional<RunTask> read_task(const RunPaths& run);

}  // namespace loramuon
