// Chooses the device. CUDA lives in a module that is loaded only when a driver is present.
#pragma once

#include <memory>
#include <string>

#include "kernels/device.h"

namespace loramuon {

struct CudaAttempt {
  std::unique_ptr<Device> device;
  std::string why_not;       // if there is no device
  bool is_expected = false;  // whether that is only because the machine has no GPU
};

// The GPU of this node-local rank. LORAMUON_CUDA_MODULE overrides the module's path.
CudaAttempt open_cuda_device(Index local_rank);
bool built_with_cuda();
bool built_with_nccl();

// The one function that a backend module exports, as `loramuon_open_device`.
using OpenModuleDevice = void (*)(Index local_rank, CudaAttempt& attempt);

}  // namespace loramuon
