// GGUF's numbers for types.
#pragma once

#include <array>
#include <optional>

#include "numbers/dtype.h"

namespace loramuon {

constexpr Index kGgufAlignment = 32;

enum GgufKeyType : std::uint32_t {
  kU8,
  kI8,
  kU16,
  kI16,
  kU32,
  kI32,
  kF32,
  kBoolean,
  kString,
  kArray,
  kU64,
  kI64,
  kF64
};

struct GgufTensorType {
  std::uint32_t code;
  const char* name;
  std::optional<DType> dtype;  // if it is supported
};

constexpr auto kGgufTensorTypes = std::to_array<GgufTensorType>({{0, "F32", DType::f32},
                                                                 {1, "F16", DType::f16},
                                                                 {2, "Q4_0", DType::q4_0},
                                                                 {3, "Q4_1", DType::q4_1},
                                                                 {6, "Q5_0", DType::q5_0},
                                                                 {7, "Q5_1", DType::q5_1},
                                                                 {8, "Q8_0", DType::q8_0},
                                                                 {9, "Q8_1"},
                                                                 {10, "Q2_K", DType::q2_k},
                                                                 {11, "Q3_K", DType::q3_k},
                                                                 {12, "Q4_K", DType::q4_k},
                                                                 {13, "Q5_K", DType::q5_k},
                                                                 {14, "Q6_K", DType::q6_k},
                                                                 {15, "Q8_K"},
                                                                 {16, "IQ2_XXS"},
                                                                 {17, "IQ2_XS"},
                                                                 {18, "IQ3_XXS"},
                                                                 {19, "IQ1_S"},
                                                                 {20, "IQ4_NL", DType::iq4_nl},
                                                                 {21, "IQ3_S"},
                                                                 {22, "IQ2_S"},
                                                                 {23, "IQ4_XS", DType::iq4_xs},
                                                                 {24, "I8"},
                                                                 {25, "I16"},
                                                                 {26, "I32"},
                                                                 {27, "I64"},
                                                                 {28, "F64"},
                                                                 {29, "IQ1_M"},
                                                                 {30, "BF16", DType::bf16},
                                                                 {34, "TQ1_0"},
                                                                 {35, "TQ2_0"},
                                                                 {39, "MXFP4"}});

}  // namespace loramuon
