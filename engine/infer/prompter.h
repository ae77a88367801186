// From a record to the tokens that a model is asked with: as its training did, or else as `chat`
// would.
#pragma once

#include "engine/job/model_spec.h"
#include "engine/run/run_task.h"

namespace loramuon {

struct Prompt {
  TokenList ids;
  std::string fault;  // why it cannot be asked; then there are no ids
};

class Prompter {
 public:
  Prompter(const ModelSpec& spec, const RunTask& task);

  // It adds to the content's notes. `room` is what the answer needs of the context.
  Prompt prompt_of(Content& content, Index room = 1);
  // The tokens that training would teach as the last answer, with the one that ends it.
  TokenList answer_of(Content content);

 private:
  void fit_to_run(Content& content) const;

  const ModelSpec& spec_;
  std::optional<std::string> pair_separator_;
  ExampleMaker maker_;
};

}  // namespace loramuon
