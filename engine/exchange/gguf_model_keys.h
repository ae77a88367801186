// The keys by which llama.cpp knows a model's shape. gguf_settings.h reads them.
#pragma once

#include "engine/exchange/families.h"

namespace loramuon {

// Refuses what llama.cpp's architecture of that family cannot express.
Json gguf_model_keys(const Architecture& shape, const GgufFamily& family, Index context);

}  // namespace loramuon
