#pragma once

#include <memory>
#include <string>

#include "kernels/device.h"

namespace loramuon {

std::unique_ptr<Device> make_cpu_device(Index threads);

// The cores this process may run on, within its container's quota.
Index usable_cores();

// The vector instructions in use. LORAMUON_CPU_ISA=avx2 or =portable caps them.
std::string cpu_instruction_set();

// Whether GEMMs in 8-bit integers are faster than in fp32.
bool cpu_has_fast_int8();
// Whether even short GEMMs, such as those of attention and adapters, are faster in bf16. AMD's
// AVX-512 BF16 has twice the rate of fp32, but Intel's is no faster.
bool cpu_has_fast_bf16_tiles();

// The best rate of a large GEMM, in GFLOP/s: the ceiling that `bench` compares with. In fp32 it is
// oneDNN's.
double cpu_gemm_ceiling(Index threads, Precision precision = Precision::fp32);

namespace cpu {

// A GEMM's right side [rows, cols] can be rounded to 8 bits beforehand: see Matmul::b_is_packed. It
// is packed a piece at a time, and each piece begins at multiples of kPackedUnit.
constexpr Index kPackedUnit = 64;
Index packed_int8_bytes(Index rows, Index cols);
void pack_int8(const Tensor& packed, const Tensor& piece, Index first_row, Index first_column);

}  // namespace cpu

}  // namespace loramuon
