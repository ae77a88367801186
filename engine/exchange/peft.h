// Adapters in the form that PEFT writes and loads.
#pragma once

#include "engine/config/config.h"
#include "engine/exchange/trained_model.h"
#include "kernels/device.h"

namespace loramuon {

bool is_peft_folder(const Path& folder);
// Empty if the adapter names none.
std::string peft_base_model(const Path& folder);
// The keys of a config that starts from the adapter, with its base and its tokenizer.
Json config_of_peft(const Path& folder);

// Takes the rank, alpha and targets from the adapter at `lora.init_from`.
void adopt_peft_settings(LoraConfig& lora, const Architecture& architecture);
void load_peft_adapter(Device& device, const ParameterStore& parameters, const BaseModel& base,
                       const Path& folder);

void export_peft(const TrainedModel& model, const Path& folder);

}  // namespace loramuon
