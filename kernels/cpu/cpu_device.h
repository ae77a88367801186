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

// oneDNN's rate on a large fp32 product, in GFLOP/s: the ceiling that `bench` compares with.
double cpu_gemm_ceiling(Index threads);

}  // namespace loramuon
