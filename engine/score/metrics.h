// Whether answers are right, and how nearly. docs/scoring.md defines each figure.
#pragma once

#include <map>

#include "engine/run/score.h"

namespace loramuon {

struct Attempt {
  std::string_view answer, reference;
};

// Hits among what was answered, and among what was wanted.
struct Matches {
  Index hits = 0, answered = 0, wanted = 0;
  double f1() const {
    return answered + wanted > 0
               ? 2 * static_cast<double>(hits) / static_cast<double>(answered + wanted)
               : 1;
  }
};

// Any reasoning before the answer is left out.
bool is_right(Task task, const Attempt& attempt);
// By the name of each JSON field, with dots for nested ones.
std::map<std::string, Matches> field_matches(std::span<const Attempt> attempts);
double rouge_l(const Attempt& attempt);

// There must be some attempts. `commonest` may be empty.
Score score_of(Task task, std::span<const Attempt> attempts, const std::string& commonest = "");

}  // namespace loramuon
