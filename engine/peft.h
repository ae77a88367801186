// Adapters and merged models in the forms that Hugging Face's tools load.
#pragma once

#include "engine/job.h"
#include "kernels/device.h"

namespace loramuon {

// Takes the rank, alpha and targets from the adapter at `lora.init_from`.
void adopt_peft_settings(LoraConfig& lora, const Architecture& architecture);
void load_peft_adapter(Device& device, const ParameterStore& parameters, Family family,
                       const Path& folder);

// `trained` is a run's model.safetensors.
void export_peft(const ModelSpec& spec, const SafetensorsFile& trained, const Path& folder);
void export_merged(const ModelSpec& spec, const SafetensorsFile& trained, const Path& folder);

}  // namespace loramuon
