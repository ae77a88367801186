// Between floats and the bytes of any type, on the host.
#pragma once

#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "numbers/dtype.h"

namespace loramuon {

// Rounds whole blocks to f32, bf16, f16, q8_0 or q4_0, as llama.cpp does.
std::string encode(DType dtype, std::span<const float> values);
std::vector<float> decode(DType dtype, std::string_view bytes);

// False too after `encode` was given a value that is too large for the type.
bool all_finite(DType dtype, std::string_view bytes);

// Such as "q4_k".
const char* name_of(DType dtype);

}  // namespace loramuon
