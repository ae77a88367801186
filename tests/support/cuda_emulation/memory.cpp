// Devices and their memory: poisoned when fresh, and closed to the host.
#include <sys/mman.h>

#include <unistd.h>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <map>
#include <string_view>
#include <vector>

#include "tests/support/cuda_emulation/internal.h"

namespace emulation {
namespace {

constexpr std::size_t kGuardBytes = 4096;

using Allocations = std::map<std::uintptr_t, std::size_t>;
Allocations device_blocks, pinned_blocks;
std::size_t allocated_bytes = 0;

bool holds(const Allocations& blocks, const void* pointer, std::size_t bytes) {
  const auto address = reinterpret_cast<std::uintptr_t>(pointer);
  auto block = blocks.upper_bound(address);
  return block != blocks.begin() && (--block, address + bytes <= block->first + block->second);
}

void explain_crash(int /*signal*/, siginfo_t* info, void* /*context*/) {
  if (holds(device_blocks, info->si_addr, 1)) fault("the host touched device memory");
}

cudaError_t allocate(Allocations& blocks, void** pointer, std::size_t bytes, int protection) {
  if (breaks_capture()) return cudaErrorStreamCaptureUnsupported;
  *pointer = mmap(nullptr, bytes + kGuardBytes, PROT_READ | PROT_WRITE,
                  MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (!skips_work()) std::memset(*pointer, 0xff, bytes);  // NaN as a float, -1 as an id
  mprotect(*pointer, bytes + kGuardBytes, protection);
  blocks[reinterpret_cast<std::uintptr_t>(*pointer)] = bytes;
  return cudaSuccess;
}

cudaError_t release(Allocations& blocks, void* pointer) {
  if (breaks_capture()) return cudaErrorStreamCaptureUnsupported;
  const auto block = blocks.find(reinterpret_cast<std::uintptr_t>(pointer));
  if (block == blocks.end()) return cudaErrorInvalidValue;
  finish_all_streams();
  if (&blocks == &device_blocks) allocated_bytes -= block->second;
  munmap(pointer, block->second + kGuardBytes);
  blocks.erase(block);
  return cudaSuccess;
}

// Small, so that the backend's workspace is too, and tests of modest size overflow it.
std::size_t device_bytes() {
  return static_cast<std::size_t>(setting("LORAMUON_EMULATED_MEGABYTES", 32)) << 20U;
}
int device_count() { return setting("LORAMUON_EMULATED_GPUS", 2); }

}  // namespace

void fault(const char* what) {
  std::fprintf(stderr, "CUDA emulation: %s\n", what);
  std::abort();
}

int setting(const char* variable, int otherwise) {
  const char* value = std::getenv(variable);
  return value != nullptr ? static_cast<int>(std::strtol(value, nullptr, 10)) : otherwise;
}

bool has_fault(const char* name) {
  const char* value = std::getenv("LORAMUON_EMULATED_FAULT");
  return value != nullptr && std::string_view(value) == name;
}

bool skips_work() { return setting("LORAMUON_EMULATED_SKIP", 0) != 0; }

bool is_device_memory(const void* address, std::size_t bytes) {
  return holds(device_blocks, address, bytes);
}

void set_device_memory_accessible(bool accessible) {
  for (const auto& [address, bytes] : device_blocks) {
    mprotect(reinterpret_cast<void*>(address), bytes,
             accessible ? PROT_READ | PROT_WRITE : PROT_NONE);
  }
}

}  // namespace emulation

// NOLINTBEGIN(readability-identifier-naming)
cudaError_t cudaGetDeviceCount(int* count) {
  *count = emulation::device_count();
  return *count > 0 ? cudaSuccess : cudaErrorNoDevice;
}

cudaError_t cudaSetDevice(int device) {
  return device < emulation::device_count() ? cudaSuccess : cudaErrorInvalidValue;
}

cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int device) {
  const int capability = emulation::setting("LORAMUON_EMULATED_CAPABILITY", 80);
  *properties = {"host emulation", emulation::device_bytes(), capability / 10, capability % 10};
  // An isolated rank sees one GPU, which no other sees.
  const int identity = emulation::has_fault("isolated") ? getpid() : device;
  std::memcpy(static_cast<void*>(properties->uuid.bytes), &identity, sizeof identity);
  return cudaSetDevice(device);
}

cudaError_t cudaMemGetInfo(std::size_t* free, std::size_t* total) {
  *total = emulation::device_bytes();
  *free = *total - emulation::allocated_bytes;
  return cudaSuccess;
}

cudaError_t cudaMalloc(void** pointer, std::size_t bytes) {
  struct sigaction action {};
  action.sa_sigaction = emulation::explain_crash;
  action.sa_flags = static_cast<int>(SA_SIGINFO | SA_RESETHAND);
  sigaction(SIGSEGV, &action, nullptr);
  std::size_t free = 0;
  std::size_t total = 0;
  cudaMemGetInfo(&free, &total);
  const cudaError_t status =
      bytes > free ? cudaErrorMemoryAllocation
                   : emulation::allocate(emulation::device_blocks, pointer, bytes, PROT_NONE);
  if (status == cudaSuccess) emulation::allocated_bytes += bytes;
  return status;
}

cudaError_t cudaMallocHost(void** pointer, std::size_t bytes) {
  return emulation::allocate(emulation::pinned_blocks, pointer, bytes, PROT_READ | PROT_WRITE);
}
cudaError_t cudaFree(void* pointer) {
  return emulation::release(emulation::device_blocks, pointer);
}
cudaError_t cudaFreeHost(void* pointer) {
  return emulation::release(emulation::pinned_blocks, pointer);
}

cudaError_t cudaMemcpyAsync(void* target, const void* source, std::size_t bytes,
                            cudaMemcpyKind kind, cudaStream_t stream) {
  const bool uploads = kind == cudaMemcpyHostToDevice;
  const void* on_host = uploads ? source : target;
  if (!emulation::is_device_memory(uploads ? target : source, bytes) ||
      emulation::is_device_memory(on_host, 1)) {
    return cudaErrorInvalidValue;
  }
  const bool pinned = emulation::holds(emulation::pinned_blocks, on_host, bytes);
  if (!pinned && emulation::is_capturing(stream) && emulation::breaks_capture()) {
    return cudaErrorStreamCaptureUnsupported;
  }
  if (uploads && !pinned) {  // pageable memory is staged at once; pinned memory is read later
    const auto* first = static_cast<const char*>(source);
    emulation::enqueue(stream, [target, staged = std::vector(first, first + bytes)] {
      std::memcpy(target, staged.data(), staged.size());
    });
  } else {
    emulation::enqueue(stream, [=] { std::memcpy(target, source, bytes); });
  }
  return cudaSuccess;
}

cudaError_t cudaMemsetAsync(void* target, int value, std::size_t bytes, cudaStream_t stream) {
  if (!emulation::is_device_memory(target, bytes)) return cudaErrorInvalidValue;
  emulation::enqueue(stream, [=] {
    std::memset(target, value, bytes);
    emulation::note_access(target, bytes, true);
    emulation::end_launch();
  });
  return cudaSuccess;
}
// NOLINTEND(readability-identifier-naming)
