// A tokenizer as llama.cpp wants it.
#pragma once

#include "data/io/json.h"
#include "data/tokenizer/tokenizer_spec.h"

namespace loramuon {

// The `tokenizer.*` keys. Refuses a tokenizer for which llama.cpp has no rule, since a near one
// would change the ids in silence.
Json gguf_tokenizer_keys(const TokenizerSpec& spec, Index vocabulary);

}  // namespace loramuon
