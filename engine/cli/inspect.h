// The training data as the model will see it.
#pragma once

#include "data/corpus/corpus.h"
#include "engine/cli/commands.h"

namespace loramuon {

// The counts, the lengths, and the ids and targets of the first examples.
Json describe_data(const LoadedCorpus& corpus, Index examples);
// That description for a person, with the targets marked.
void print_data(const Json& description, const Tokenizer& tokenizer);

}  // namespace loramuon
