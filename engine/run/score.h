#pragma once

#include "data/corpus/task.h"

namespace loramuon {

// How often a model is right. docs/scoring.md defines each figure.
struct Score {
  Task task = Task::text;
  Index examples = 0;
  double accuracy = 0;
  std::array<double, 2> interval{};
  std::optional<double> macro_f1, valid_json, field_f1, rouge_l;
  std::optional<double> commonest_accuracy;  // of always giving training's commonest answer

  // The one figure that runs are ranked by. Free text is rarely right word for word.
  double headline() const { return rouge_l.value_or(accuracy); }
};

Json to_json(const Score& score);
// Nothing for null.
std::optional<Score> score_from(const Json& json);

}  // namespace loramuon
