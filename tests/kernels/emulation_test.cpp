// Deliberately broken kernels and calls: each check of the CUDA emulation must fire.
#include <cublas_v2.h>
#include <gtest/gtest.h>

#include <cmath>
#include <set>

#include "tests/kernels/broken_kernels.h"

namespace {

class Emulation : public testing::Test {
 protected:
  static constexpr unsigned kThreads = 64;
  static constexpr std::size_t kBytes = kThreads * sizeof(float);

  void SetUp() override {
    ASSERT_EQ(cudaStreamCreateWithFlags(&stream_, cudaStreamNonBlocking), cudaSuccess);
    ASSERT_EQ(cudaMalloc(reinterpret_cast<void**>(&data_), kBytes), cudaSuccess);
  }
  void TearDown() override {
    EXPECT_EQ(cudaFree(data_), cudaSuccess);
    EXPECT_EQ(cudaStreamDestroy(stream_), cudaSuccess);
  }

  cudaError_t launch(void (*kernel)(float*), float* data, unsigned threads = kThreads,
                     std::size_t shared = kThreads * sizeof(double)) {
    const cudaLaunchConfig_t config{1, threads, shared, stream_};
    return cudaLaunchKernelEx(&config, kernel, data);
  }
  std::vector<float> result() {
    std::vector<float> values(kThreads);
    EXPECT_EQ(cudaMemcpyAsync(values.data(), data_, kBytes, cudaMemcpyDeviceToHost, stream_),
              cudaSuccess);
    EXPECT_EQ(cudaStreamSynchronize(stream_), cudaSuccess);
    return values;
  }
  std::vector<float> run(void (*kernel)(float*), float* data, unsigned threads = kThreads) {
    EXPECT_EQ(launch(kernel, data, threads), cudaSuccess);
    return result();
  }
  // What thread 0 and thread 63 get from each other, over the orders that threads are run in.
  std::set<std::string> exchanges(void (*kernel)(float*)) {
    std::set<std::string> seen;
    for (int order = 0; order < 3; ++order) {
      const std::vector<float> values = run(kernel, data_);
      seen.insert(testing::PrintToString(std::pair(values.front(), values.back())));
    }
    return seen;
  }
  void begin_capture() {
    ASSERT_EQ(cudaStreamBeginCapture(stream_, cudaStreamCaptureModeThreadLocal), cudaSuccess);
  }

  cudaStream_t stream_ = nullptr;
  float* data_ = nullptr;
  cudaGraph_t graph_ = nullptr;
};

TEST_F(Emulation, FreshMemoryIsPoisoned) {
  EXPECT_TRUE(std::isnan(result()[5]));
  run(broken::write_index, data_);
  EXPECT_TRUE(std::isnan(run(broken::read_unwritten_shared_memory, data_)[5]));
}

TEST_F(Emulation, AccessesAreBoundsChecked) {
  EXPECT_EQ(run(broken::write_index, data_).back(), 63);
  EXPECT_DEATH(run(broken::write_index, data_ + 1), "out of bounds");
  EXPECT_DEATH(run(broken::read_unwritten_shared_memory, data_, kThreads + 1), "out of bounds");
  std::vector<float> on_host(kThreads);
  EXPECT_DEATH(run(broken::write_index, on_host.data()), "touched host memory");
}

TEST_F(Emulation, VectorAccessesMustBeAligned) {
  EXPECT_EQ(run(broken::write_four, data_ + 4, 1)[7], 4);
  EXPECT_DEATH(run(broken::write_four, data_ + 2, 1), "misaligned");
}

TEST_F(Emulation, WarpMatrixFunctionsKeepTheManualsRules) {
  const auto first = [&](void (*kernel)(float*), unsigned threads = 32, std::size_t shared = 1024) {
    launch(kernel, data_, threads, shared);
    return result().front();
  };
  EXPECT_EQ(first(broken::wmma_by_the_rules), 17);
  EXPECT_DEATH(first(broken::wmma_by_the_rules, 16), "divergent");
  EXPECT_DEATH(first(broken::wmma_misaligned), "no multiple of 32");
  EXPECT_DEATH(first(broken::wmma_with_an_odd_stride), "leading dimension");
  EXPECT_DEATH(first(broken::wmma_with_lanes_that_differ), "arguments differ");
}

TEST_F(Emulation, LaunchLimitsHold) {
  EXPECT_EQ(launch(broken::write_index, data_, 1025), cudaErrorInvalidConfiguration);
  EXPECT_EQ(launch(broken::write_index, data_, 0), cudaErrorInvalidConfiguration);
  EXPECT_EQ(launch(broken::write_index, data_, kThreads, 48 * 1024 + 1), cudaErrorInvalidValue);
}

TEST_F(Emulation, TheHostCannotReadDeviceMemory) {
  EXPECT_DEATH(std::printf("%f", *data_), "host touched device memory");
}

TEST_F(Emulation, DivergentBarriersAndShufflesAreCaught) {
  EXPECT_DEATH(run(broken::barrier_in_one_warp, data_), "divergent barrier");
  EXPECT_DEATH(run(broken::shuffle_in_half_a_warp, data_), "divergent shuffle");
}

TEST_F(Emulation, ThreadOrdersExposeAMissingBarrier) {
  EXPECT_EQ(exchanges(broken::reverse_with_barrier), std::set<std::string>{"(63, 0)"});
  EXPECT_GT(exchanges(broken::reverse_without_barrier).size(), 1U);
}

TEST_F(Emulation, ACopyArrivesOnlyAfterTheWait) {
  float value = -1;
  run(broken::write_index, data_);
  ASSERT_EQ(cudaMemcpyAsync(&value, data_ + 3, sizeof value, cudaMemcpyDeviceToHost, stream_),
            cudaSuccess);
  EXPECT_EQ(value, -1);
  ASSERT_EQ(cudaStreamSynchronize(stream_), cudaSuccess);
  EXPECT_EQ(value, 3);
}

TEST_F(Emulation, UnsafeCallsInvalidateACapture) {
  void* more = nullptr;
  float on_host = 0;
  const std::vector<std::function<cudaError_t()>> calls = {
      [&] { return cudaStreamSynchronize(stream_); }, [&] { return cudaMalloc(&more, 4); },
      [&] { return cudaFree(data_); },
      [&] { return cudaMemcpyAsync(data_, &on_host, 4, cudaMemcpyHostToDevice, stream_); }};
  for (const auto& call : calls) {
    begin_capture();
    EXPECT_EQ(call(), cudaErrorStreamCaptureUnsupported);
    EXPECT_EQ(cudaStreamEndCapture(stream_, &graph_), cudaErrorStreamCaptureInvalidated);
  }
}

TEST_F(Emulation, AForkedStreamMustRejoinItsCapture) {
  cudaStream_t side = nullptr;
  cudaEvent_t event = nullptr;
  cudaStreamCreateWithFlags(&side, cudaStreamNonBlocking);
  cudaEventCreateWithFlags(&event, cudaEventDisableTiming);
  begin_capture();
  cudaEventRecord(event, stream_);
  cudaStreamWaitEvent(side, event, 0);
  cudaMemsetAsync(data_, 0, kBytes, side);
  EXPECT_EQ(cudaStreamEndCapture(stream_, &graph_), cudaErrorStreamCaptureUnjoined);
  cudaEventDestroy(event);
  cudaStreamDestroy(side);
}

TEST_F(Emulation, CublasIsColumnMajorAndChecksItsOperands) {
  cublasHandle_t blas = nullptr;
  cublasCreate(&blas);
  cublasSetStream(blas, stream_);
  const float one = 1;
  const float zero = 0;
  const auto square = [&](int leading) {
    return cublasGemmStridedBatchedEx(blas, CUBLAS_OP_N, CUBLAS_OP_T, 2, 2, 2, &one, data_,
                                      CUDA_R_32F, leading, 0, data_, CUDA_R_32F, 2, 0, &zero,
                                      data_ + 8, CUDA_R_32F, 2, 0, 1, CUBLAS_COMPUTE_32F,
                                      CUBLAS_GEMM_DEFAULT);
  };
  run(broken::write_index, data_);
  ASSERT_EQ(square(3), CUBLAS_STATUS_SUCCESS);  // [0 3; 1 4] [0 2; 1 3]^T
  const std::vector<float> values = result();
  EXPECT_EQ(std::vector(values.begin() + 8, values.begin() + 12),
            (std::vector<float>{6, 8, 9, 13}));
  EXPECT_EQ(square(1), CUBLAS_STATUS_INVALID_VALUE);
  EXPECT_DEATH((square(63), result()), "out of bounds");
  cublasDestroy(blas);
}

}  // namespace
