// Stands in for the CUDA runtime's header: the part of it that kernels/cuda uses.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <memory>
#include <tuple>

// NOLINTBEGIN: these names are CUDA's
#define __global__
#define __device__
#define __host__
#define __shared__
#define __grid_constant__
#define __align__(bytes)
#define __launch_bounds__(...)
#define __syncwarp() emulation::shuffle(~0U, 0, 0)
#define threadIdx (emulation::place().thread)
#define blockIdx (emulation::place().block)
#define __syncthreads() emulation::barrier(__LINE__)

struct dim3 {
  unsigned x, y, z;
  dim3(unsigned first = 1, unsigned second = 1, unsigned third = 1)
      : x(first), y(second), z(third) {}
};

enum cudaError_t {
  cudaSuccess,
  cudaErrorInvalidValue,
  cudaErrorMemoryAllocation,
  cudaErrorInvalidConfiguration,
  cudaErrorNoDevice,
  cudaErrorStreamCaptureUnsupported,
  cudaErrorStreamCaptureInvalidated,
  cudaErrorStreamCaptureUnjoined,
  cudaErrorStreamCaptureIsolation,
  cudaErrorNotReady,
  cudaErrorUnsupportedPtxVersion,
};
enum cudaMemcpyKind { cudaMemcpyHostToDevice, cudaMemcpyDeviceToHost };
enum cudaStreamCaptureMode { cudaStreamCaptureModeThreadLocal };
constexpr unsigned cudaStreamNonBlocking = 1, cudaEventDisableTiming = 2;

using cudaStream_t = struct CUstream_st*;
using cudaEvent_t = struct CUevent_st*;
using cudaGraph_t = struct CUgraph_st*;
using cudaGraphExec_t = struct CUgraph_st*;

enum cudaFuncAttribute { cudaFuncAttributeMaxDynamicSharedMemorySize };
struct cudaUUID_t {
  char bytes[16];
};
struct cudaDeviceProp {
  char name[256];
  std::size_t totalGlobalMem;
  int major, minor;
  cudaUUID_t uuid;
};

struct cudaLaunchConfig_t;

namespace emulation {

struct Place {
  dim3 thread, block, grid;
};
Place place();
void barrier(int line);
std::uint64_t shuffle(unsigned mask, std::uint64_t bits, int distance);
void require_aligned(const void* address, std::size_t alignment);
void require_vector_aligned(const void* address);  // unless it is a local variable

// A kernel with its arguments, which it may read like device memory.
struct Kernel {
  std::shared_ptr<const void> arguments;
  std::size_t argument_bytes;
  void (*call)(const void*);
  const void* function;
};
cudaError_t launch(const cudaLaunchConfig_t& config, const Kernel& kernel);
cudaError_t allow_shared_bytes(const void* function, int bytes);

}  // namespace emulation

struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  std::size_t dynamicSmemBytes;
  cudaStream_t stream;
};
// Not a macro like threadIdx, because the member above has the same name.
inline constexpr struct {
  struct {
    operator unsigned() const { return emulation::place().grid.x; }
  } x;
} gridDim{};

// Moves as one access on a GPU, which faults unless the address is a multiple of 16.
template <class T>
struct Vector4 {
  T x, y, z, w;

  Vector4(T first, T second, T third, T fourth) : x(first), y(second), z(third), w(fourth) {}
  Vector4(const Vector4& other) : Vector4(other.x, other.y, other.z, other.w) {
    emulation::require_vector_aligned(&other);
  }
  Vector4& operator=(const Vector4& other) {
    emulation::require_vector_aligned(this);
    emulation::require_vector_aligned(&other);
    x = other.x, y = other.y, z = other.z, w = other.w;
    return *this;
  }
};
using float4 = Vector4<float>;
using uint4 = Vector4<unsigned>;
inline float4 make_float4(float x, float y, float z, float w) { return {x, y, z, w}; }
inline uint4 make_uint4(unsigned x, unsigned y, unsigned z, unsigned w) { return {x, y, z, w}; }
inline float __uint_as_float(unsigned bits) { return __builtin_bit_cast(float, bits); }

template <class T>
T __shfl_xor_sync(unsigned mask, T value, int distance) {
  std::uint64_t bits = 0;
  std::memcpy(&bits, &value, sizeof value);
  bits = emulation::shuffle(mask, bits, distance);
  std::memcpy(&value, &bits, sizeof value);
  return value;
}

template <class... Parameters, class... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Parameters...),
                               Arguments&&... arguments) {
  struct Call {
    void (*function)(Parameters...);
    std::tuple<Parameters...> values;
  };
  return emulation::launch(*config,
                           {std::make_shared<Call>(Call{kernel, {arguments...}}), sizeof(Call),
                            [](const void* stored) {
                              const auto& call = *static_cast<const Call*>(stored);
                              std::apply(call.function, call.values);
                            },
                            reinterpret_cast<const void*>(kernel)});
}

template <class Function>
cudaError_t cudaFuncSetAttribute(Function* function, cudaFuncAttribute, int value) {
  return emulation::allow_shared_bytes(reinterpret_cast<const void*>(function), value);
}

const char* cudaGetErrorString(cudaError_t error);
cudaError_t cudaGetDeviceCount(int* count);
cudaError_t cudaSetDevice(int device);
cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int device);

cudaError_t cudaMemGetInfo(std::size_t* free, std::size_t* total);
cudaError_t cudaMalloc(void** pointer, std::size_t bytes);
cudaError_t cudaMallocHost(void** pointer, std::size_t bytes);
cudaError_t cudaFree(void* pointer);
cudaError_t cudaFreeHost(void* pointer);
cudaError_t cudaMemcpyAsync(void* target, const void* source, std::size_t bytes,
                            cudaMemcpyKind kind, cudaStream_t stream);
cudaError_t cudaMemsetAsync(void* target, int value, std::size_t bytes, cudaStream_t stream);
cudaError_t cudaStreamCreateWithFlags(cudaStream_t* stream, unsigned flags);
cudaError_t cudaStreamDestroy(cudaStream_t stream);
cudaError_t cudaStreamSynchronize(cudaStream_t stream);
cudaError_t cudaStreamQuery(cudaStream_t stream);
cudaError_t cudaStreamWaitEvent(cudaStream_t stream, cudaEvent_t event, unsigned flags);
cudaError_t cudaEventCreateWithFlags(cudaEvent_t* event, unsigned flags);
cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t stream);
cudaError_t cudaEventDestroy(cudaEvent_t event);
cudaError_t cudaStreamBeginCapture(cudaStream_t stream, cudaStreamCaptureMode mode);
cudaError_t cudaStreamEndCapture(cudaStream_t stream, cudaGraph_t* graph);
cudaError_t cudaGraphInstantiateWithFlags(cudaGraphExec_t* executable, cudaGraph_t graph,
                                          unsigned long long flags);
cudaError_t cudaGraphLaunch(cudaGraphExec_t executable, cudaStream_t stream);
cudaError_t cudaGraphDestroy(cudaGraph_t graph);
cudaError_t cudaGraphExecDestroy(cudaGraphExec_t executable);
// NOLINTEND
