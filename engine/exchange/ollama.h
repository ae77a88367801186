#pragma once

#include "engine/exchange/trained_model.h"

namespace loramuon {

// A folder for `ollama create`: the merged model, and a Modelfile that asks it as `chat` does.
// `system` is the run's system prompt, and `date` is what its template takes for today.
void export_ollama(const TrainedModel& model, const Path& folder, DType type,
                   const std::string& system, const std::string& date);

}  // namespace loramuon
