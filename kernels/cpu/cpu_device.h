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

// Rounds fp32 weights [outputs, inputs] to 8 bits, in the layout that Matmul::b_is_packed means. A
// matrix may be packed in pieces of a multiple of kPackedRowUnit rows, one after another.
constexpr Index kPackedRowUnit = 192;
Index packed_int8_bytes(Index outputs, Index inputs);
void pack_int8(std::byte* packed, const Tensor& weights);

// oneDNN's rate on a large fp32 GEMM, in GFLOP/s: the ceiling that `bench` compares with.
double cpu_gemm_ceiling(Index threads);

}  // namespace loramuon
