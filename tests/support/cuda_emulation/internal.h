// What the parts of the emulation share.
#pragma once

#include <cuda_runtime.h>

#include <functional>

namespace emulation {

// What would crash or corrupt a GPU: says so and aborts.
[[noreturn]] void fault(const char* what);
int setting(const char* variable, int otherwise);

// Whether the bytes lie inside one allocation.
bool is_device_memory(const void* address, std::size_t bytes);
// Device memory is unreadable except while queued work runs.
void set_device_memory_accessible(bool accessible);

// Work runs as late as it may: when its stream is waited for.
void enqueue(cudaStream_t stream, std::function<void()> work);
void finish_all_streams();
// If a capture is under way, invalidates it, as an unsafe call does, and returns true.
bool breaks_capture();
bool is_capturing(cudaStream_t stream);

}  // namespace emulation
