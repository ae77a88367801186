// Models and adapters for llama.cpp, and for the runtimes that are built on it.
#pragma once

#include "data/io/gguf.h"
#include "engine/exchange/trained_model.h"

namespace loramuon {

// The merged model, with its tokenizer, template and end tokens.
void export_gguf(const TrainedModel& model, const Path& file, DType type);
// The adapter alone, for any GGUF file of its base.
void export_gguf_adapter(const TrainedModel& model, const Path& file, DType type);

}  // namespace loramuon
