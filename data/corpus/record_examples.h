// The examples that one record gives, under each objective.
#pragma once

#include "data/corpus/data_file.h"
#include "data/corpus/dataset.h"
#include "data/corpus/example_maker.h"

namespace loramuon {

struct RecordExample {
  Example example;   // for GRPO, the prompt and one target that stands for its answer
  Example rejected;  // for DPO
  Feedback feedback;
  std::string reference;  // the answer, unless it is a bad one or does not count
  Index answer_tokens = 0;
};

// It adds to the content's notes.
std::vector<RecordExample> record_examples(Content& content, const Record& record,
                                           const FileSettings& settings, ExampleMaker& maker,
                                           const Tokenizer& tokenizer);

}  // namespace loramuon
