// The one cuBLAS routine in use, as its manual defines it: column-major, with leading dimensions.
#include <cublas_v2.h>

#include <algorithm>
#include <bit>
#include <cmath>
#include <vector>

#include "numbers/dtype.h"
#include "tests/support/cuda_emulation/internal.h"

struct cublasContext {  // NOLINT(readability-identifier-naming)
  cudaStream_t stream = nullptr;
  bool has_workspace = false, sums_in_fp32 = false;
};

namespace emulation {
namespace {

struct BlasOperand {
  const void* data;
  cudaDataType type;
  std::int64_t rows, cols;  // after the operation
  std::int64_t leading, stride;
  bool transposed;

  std::int64_t offset(std::int64_t matrix, std::int64_t i, std::int64_t j) const {
    return matrix * stride + (transposed ? j + i * leading : i + j * leading);
  }
  bool leading_is_valid() const {
    return leading >= std::max<std::int64_t>(1, transposed ? cols : rows);
  }
  std::size_t size() const { return type == CUDA_R_16BF ? 2 : 4; }
  void require_in_bounds(int batch) const {
    require_aligned(data, size());
    if (!is_device_memory(data, (offset(batch - 1, rows - 1, cols - 1) + 1) * size())) {
      fault("a cuBLAS operand is out of bounds");
    }
  }
  float at(std::int64_t matrix, std::int64_t i, std::int64_t j, bool tf32) const {
    const std::int64_t index = offset(matrix, i, j);
    note_access(static_cast<const char*>(data) + index * size(), size(), false);
    if (type == CUDA_R_16BF) {
      return std::bit_cast<float>(std::uint32_t{static_cast<const std::uint16_t*>(data)[index]}
                                  << 16U);
    }
    const float value = static_cast<const float*>(data)[index];
    return tf32 && std::isfinite(value)
               ? std::bit_cast<float>((std::bit_cast<std::uint32_t>(value) + 0x1000U) & ~0x1fffU)
               : value;
  }
};

// The inputs are read as the output is written, so that an overlap corrupts the result, as it can
// on a GPU.
void multiply(const BlasOperand& a, const BlasOperand& b, const BlasOperand& c, char* out,
              float alpha, float beta, int batch, bool tf32) {
  for (const BlasOperand& operand : {a, b, c}) operand.require_in_bounds(batch);
  for (int matrix = 0; matrix < batch; ++matrix) {
    for (std::int64_t j = 0; j < c.cols; ++j) {
      for (std::int64_t i = 0; i < c.rows; ++i) {
        double sum = 0;
        for (std::int64_t k = 0; k < a.cols; ++k) {
          sum += static_cast<double>(a.at(matrix, i, k, tf32)) * b.at(matrix, k, j, tf32);
        }
        const float result =
            alpha * static_cast<float>(sum) + (beta != 0 ? beta * c.at(matrix, i, j, false) : 0);
        const auto rounded = loramuon::BFloat16::from(result);
        char* target = out + c.offset(matrix, i, j) * c.size();
        std::memcpy(target, c.type == CUDA_R_16BF ? static_cast<const void*>(&rounded) : &result,
                    c.size());
        note_access(target, c.size(), true);
      }
    }
  }
  end_launch();
}

}  // namespace
}  // namespace emulation

// NOLINTBEGIN(readability-identifier-naming)
const char* cublasGetStatusString(cublasStatus_t status) {
  return status == CUBLAS_STATUS_INVALID_VALUE ? "invalid value" : "not supported";
}

cublasStatus_t cublasCreate(cublasHandle_t* handle) {
  if (emulation::breaks_capture()) return CUBLAS_STATUS_NOT_SUPPORTED;
  *handle = new cublasContext;
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasDestroy(cublasHandle_t handle) {
  delete handle;
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasSetStream(cublasHandle_t handle, cudaStream_t stream) {
  handle->stream = stream;
  handle->has_workspace = false;  // it also takes the workspace away
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasSetMathMode(cublasHandle_t handle, cublasMath_t mode) {
  handle->sums_in_fp32 = mode == CUBLAS_MATH_DISALLOW_REDUCED_PRECISION_REDUCTION;
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasSetWorkspace(cublasHandle_t handle, void* workspace, std::size_t bytes) {
  handle->has_workspace = reinterpret_cast<std::uintptr_t>(workspace) % 256 == 0 &&
                          emulation::is_device_memory(workspace, bytes);
  return handle->has_workspace ? CUBLAS_STATUS_SUCCESS : CUBLAS_STATUS_INVALID_VALUE;
}

cublasStatus_t cublasGemmStridedBatchedEx(
    cublasHandle_t handle, cublasOperation_t op_a, cublasOperation_t op_b, int m, int n, int k,
    const void* alpha, const void* a, cudaDataType type_a, int lda, long long stride_a,
    const void* b, cudaDataType type_b, int ldb, long long stride_b, const void* beta, void* c,
    cudaDataType type_c, int ldc, long long stride_c, int batch, cublasComputeType_t compute,
    cublasGemmAlgo_t /*algorithm*/) {
  const emulation::BlasOperand left{a, type_a, m, k, lda, stride_a, op_a == CUBLAS_OP_T};
  const emulation::BlasOperand right{b, type_b, k, n, ldb, stride_b, op_b == CUBLAS_OP_T};
  const emulation::BlasOperand out{c, type_c, m, n, ldc, stride_c, false};
  const bool tf32 = compute == CUBLAS_COMPUTE_32F_FAST_TF32;
  if (std::min({m, n, k, batch}) < 0 || !left.leading_is_valid() || !right.leading_is_valid() ||
      !out.leading_is_valid()) {
    return CUBLAS_STATUS_INVALID_VALUE;
  }
  const bool lacks_bf16 = type_a == CUDA_R_16BF &&
                          (tf32 || emulation::setting("LORAMUON_EMULATED_CAPABILITY", 80) < 80);
  if (type_a != type_b || (type_c != CUDA_R_32F && type_c != type_a) || lacks_bf16)
    return CUBLAS_STATUS_NOT_SUPPORTED;
  // The real library would be free to sum in bf16, which the engine must never allow.
  if (type_c == CUDA_R_16BF && !handle->sums_in_fp32) return CUBLAS_STATUS_NOT_SUPPORTED;
  if (!handle->has_workspace && emulation::breaks_capture()) return CUBLAS_STATUS_NOT_SUPPORTED;
  if (std::min({m, n, batch}) == 0) return CUBLAS_STATUS_SUCCESS;
  emulation::enqueue(handle->stream, [=, first = *static_cast<const float*>(alpha),
                                      second = *static_cast<const float*>(beta)] {
    emulation::multiply(left, right, out, static_cast<char*>(c), first, second, batch, tf32);
  });
  return CUBLAS_STATUS_SUCCESS;
}
// NOLINTEND(readability-identifier-naming)
