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

// Whether LORAMUON_EMULATED_FAULT names this one.
bool has_fault(const char* name);
// With LORAMUON_EMULATED_SKIP=1 no work is done and memory is left untouched, so any size is quick.
bool skips_work();

// A collective whose peer has died never ends, and whatever waits for the GPU hangs.
bool& is_stuck();
int live_graphs();

// As a shuffle's distance: each lane gets the first one's value.
constexpr int kEveryLaneAlike = 32;
void check_access(const void* address, std::size_t bytes, std::size_t alignment, bool writes);
void note_access(const void* address, std::size_t bytes, bool writes);
void end_launch();

}  // namespace emulation
