// Records that say which answer is better, or whether one is good.
#pragma once

#include "data/corpus/content.h"
#include "data/corpus/field_names.h"

namespace loramuon {

// Reads a record as a prompt with one answer.
using ExampleReader = Content (*)(const Value& record, const Form& form, bool needs_answer);

// The form has a rejected answer or a verdict. Only the last answer of a conversation is judged.
Content read_feedback(const Value& record, const Form& form, ExampleReader read_example);

}  // namespace loramuon
