#pragma once

#include <cstdio>
#include <memory>
#include <type_traits>

#include "kernels/collectives.h"
#include "kernels/cuda/context.h"

namespace loramuon::cuda {

// Destructors cannot throw, so a failed release is only reported.
template <class Status>
void check_release(Status status) {
  try {
    check(status, "releasing a resource");
  } catch (const std::exception& error) {
    std::fprintf(stderr, "warning: %s\n", error.what());
  }
}

template <class Handle>
using Owned = std::shared_ptr<std::remove_pointer_t<Handle>>;

template <class Handle, class Status>
Owned<Handle> own(Handle handle, Status (*release)(Handle)) {
  return {handle, [release](Handle owned) { check_release(release(owned)); }};
}

inline Owned<cudaStream_t> make_stream() {
  cudaStream_t stream = nullptr;
  check(cudaStreamCreateWithFlags(&stream, cudaStreamNonBlocking), "cudaStreamCreateWithFlags");
  return own(stream, cudaStreamDestroy);
}

bool has_nccl();
// Refuses ranks that share a GPU.
std::unique_ptr<Collectives> connect_gpus(ProcessGroup& processes, Context& context,
                                          const cudaDeviceProp& gpu);

}  // namespace loramuon::cuda
