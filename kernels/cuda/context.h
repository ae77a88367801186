// The CUDA form of each operation, and what they all need.
#pragma once

#include <cublas_v2.h>
#include <cuda_runtime.h>
#include <array>
#include <functional>

#include "kernels/cuda/traffic.h"
#include "kernels/operations.h"

namespace loramuon::cuda {

// Throw SystemError, naming the call, unless it succeeded.
void check(cudaError_t status, const char* call);
void check(cublasStatus_t status, const char* call);
[[noreturn]] void fail_workspace(const char* operation);

struct Context {
  cudaStream_t stream = nullptr;
  cublasHandle_t blas = nullptr;
  // Free again after each operation. Larger jobs are done in pieces that fit it.
  std::uintptr_t workspace = 0;
  Index workspace_bytes = 0;
  bool has_fused_attention = false;

  // While there are peers: the first throws if one has failed, and the second stops waiting for
  // them.
  std::function<void()> check_peers, abandon_peers;

  Index launches = 0, bytes_moved = 0;
  double flops = 0;
  void count(const Traffic& traffic) {
    ++launches;
    bytes_moved += traffic.bytes;
    flops += traffic.flops;
  }
};

// Waits for the stream, but not for a peer that has failed.
void wait_for(const Context& context);

constexpr std::array<int, 4> kFusedHeadSizes = {64, 96, 128, 256};
// Attention on tensor cores. Both return false, having done nothing, unless it suits.
bool try_fused(const Attend& op, Context& context);
bool try_fused(const AttendBackward& op, const Tensor& means, Context& context);

void run(const Matmul& op, Context& context);
void run(const Combine& op, Context& context);
void run(const Map& op, Context& context);
void run(const Reduce& op, Context& context);
void run(const AdamStep& op, Context& context);
void run(const ThinQr& op, Context& context);
void run(const SolveTriangular& op, Context& context);
void run(const Eigenvalues& op, Context& context);
void run(const GatherRows& op, Context& context);
void run(const ScatterAddRows& op, Context& context);
void run(const SetRows& op, Context& context);
void run(const AddColumnSums& op, Context& context);
void run(const Normalize& op, Context& context);
void run(const NormalizeBackward& op, Context& context);
void run(const Rotate& op, Context& context);
void run(const RotateBackward& op, Context& context);
void run(const Attend& op, Context& context);
void run(const AttendBackward& op, Context& context);
void run(const GroupedMatmul& op, Context& context);
void run(const CausalConv& op, Context& context);
void run(const CausalConvBackward& op, Context& context);
void run(const DeltaRule& op, Context& context);
void run(const DeltaRuleBackward& op, Context& context);
void run(const Route& op, Context& context);
void run(const RouteBackward& op, Context& context);
void run(const SoftCap& op, Context& context);
void run(const Dropout& op, Context& context);
void run(const Activate& op, Context& context);
void run(const CrossEntropy& op, Context& context);
void run(const TopToken& op, Context& context);

}  // namespace loramuon::cuda
