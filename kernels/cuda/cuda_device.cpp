#include <algorithm>
#include <bit>
#include <thread>
#include <utility>

#include "kernels/backend.h"
#include "kernels/cuda/chain.h"
#include "kernels/cuda/handles.h"
#include "kernels/cuda/self_check.h"
#include "kernels/error.h"

namespace loramuon::cuda {

void check(cudaError_t status, const char* call) {
  if (status != cudaSuccess) {
    throw SystemError("CUDA: {} failed: {}", call, cudaGetErrorString(status));
  }
}

void check(cublasStatus_t status, const char* call) {
  if (status != CUBLAS_STATUS_SUCCESS) {
    throw SystemError("cuBLAS: {} failed: {}", call, cublasGetStatusString(status));
  }
}

void fail_workspace(const char* operation) {
  throw InputError(
      "one piece of {} does not fit this GPU's workspace: lower lora.rank or train.sequence_length",
      operation);
}

void wait_for(const Context& context) {
  if (!context.check_peers)
    return check(cudaStreamSynchronize(context.stream), "cudaStreamSynchronize");
  for (cudaError_t status{}; (status = cudaStreamQuery(context.stream)) != cudaSuccess;) {
    if (status != cudaErrorNotReady) check(status, "cudaStreamQuery");
    context.check_peers();
    std::this_thread::yield();
  }
}

namespace {

constexpr int kOldestCapability = 75;
constexpr int kFirstCapabilityWithBf16 = 80;
constexpr std::size_t kLargestWorkspace = std::size_t{1} << 28;
constexpr std::size_t kMemoryPerWorkspace = 64;

class CudaDevice final : public Device {
 public:
  explicit CudaDevice(int ordinal) : ordinal_(ordinal) {
    check(cudaSetDevice(ordinal), "cudaSetDevice");
    check(cudaGetDeviceProperties(&properties_, ordinal), "cudaGetDeviceProperties");
    if (capability() < kOldestCapability) {
      throw SystemError("{} is too old: compute capability 7.5 or later is needed", description());
    }
    stream_ = make_stream();
    cublasHandle_t blas = nullptr;
    check(cublasCreate(&blas), "cublasCreate");
    blas_ = own(blas, cublasDestroy);

    // cuBLAS gets a workspace of its own, so that it allocates nothing while a step is recorded.
    const std::size_t bytes = std::min(
        kLargestWorkspace, std::bit_floor(properties_.totalGlobalMem / kMemoryPerWorkspace));
    workspace_ = allocate(static_cast<Index>(bytes + bytes / 4));
    // By default cuBLAS may add the parts of a split sum in the type of the output.
    check(cublasSetMathMode(blas, CUBLAS_MATH_DISALLOW_REDUCED_PRECISION_REDUCTION),
          "cublasSetMathMode");
    check(cublasSetStream(blas, stream_.get()), "cublasSetStream");
    check(cublasSetWorkspace(blas, workspace_.get() + bytes, bytes / 4), "cublasSetWorkspace");
    context_ = {stream_.get(), blas, reinterpret_cast<std::uintptr_t>(workspace_.get()),
                static_cast<Index>(bytes)};
  }

  void check_kernels() {
    require_runnable_kernels(*this, context_);
    if (has_fast_bf16()) caveat_ = enable_fused_attention(*this, context_);
  }
  std::string caveat() const override { return caveat_; }

  std::string description() const override {
    return fmt::format("cuda:{} ({}, compute capability {}.{})", ordinal_, properties_.name,
                       properties_.major, properties_.minor);
  }
  bool is_host() const override { return false; }
  bool has_fast_bf16() const override { return capability() >= kFirstCapabilityWithBf16; }
  Index available_bytes() const override {
    std::size_t free = 0;
    std::size_t total = 0;
    check(cudaMemGetInfo(&free, &total), "cudaMemGetInfo");
    return static_cast<Index>(free);
  }

  Memory allocate(Index bytes) override {
    void* block = nullptr;
    check(cudaMalloc(&block, std::max<Index>(bytes, 1)), "cudaMalloc");
    return owned(block, cudaFree);
  }
  Memory allocate_staging(Index bytes) override {
    void* block = nullptr;
    check(cudaMallocHost(&block, bytes), "cudaMallocHost");
    return owned(block, cudaFreeHost);
  }
  void upload_bytes(const Tensor& target, const void* source) override {
    check(cudaMemcpyAsync(target.data(), source, target.bytes(), cudaMemcpyHostToDevice,
                          context_.stream),
          "a copy to the GPU");
  }
  void download_bytes(void* target, const Tensor& source) override {
    check(cudaMemcpyAsync(target, source.data(), source.bytes(), cudaMemcpyDeviceToHost,
                          context_.stream),
          "a copy from the GPU");
  }
  void zero_bytes(const Tensor& target) override {
    check(cudaMemsetAsync(target.data(), 0, target.bytes(), context_.stream), "cudaMemsetAsync");
    context_.count({{}, {target}});
  }
  void synchronize() override {
    wait_for(context_);
    ++synchronizations_;
  }

  std::function<void()> record(std::function<void()> work) override {
    cudaGraph_t graph = nullptr;
    check(cudaStreamBeginCapture(context_.stream, cudaStreamCaptureModeThreadLocal),
          "cudaStreamBeginCapture");
    try {
      work();
    } catch (...) {
      check_release(cudaStreamEndCapture(context_.stream, &graph));
      if (graph != nullptr) check_release(cudaGraphDestroy(graph));
      throw;
    }
    check(cudaStreamEndCapture(context_.stream, &graph), "cudaStreamEndCapture");
    const auto recorded = own(graph, cudaGraphDestroy);
    cudaGraphExec_t executable = nullptr;
    check(cudaGraphInstantiateWithFlags(&executable, graph, 0), "cudaGraphInstantiateWithFlags");
    return [replay = own(executable, cudaGraphExecDestroy), stream = stream_] {
      check(cudaGraphLaunch(replay.get(), stream.get()), "cudaGraphLaunch");
    };
  }

  void matrix_by_matrix(Callback<> work) override {
    const bool was_chaining = std::exchange(is_chaining_, true);
    work();
    is_chaining_ = was_chaining;
    if (!was_chaining) chain_.flush();
  }

  bool can_connect() const override { return has_nccl(); }
  std::unique_ptr<Collectives> connect(ProcessGroup& processes) override {
    return connect_gpus(processes, context_, properties_);
  }
  DeviceCounters counters() const override {
    return {context_.launches, synchronizations_, context_.bytes_moved, context_.flops};
  }

 protected:
  void execute(const Operation& operation) override {
    if (is_chaining_ && chain_.add(operation)) return;
    chain_.flush();
    std::visit([this](const auto& op) { cuda::run(op, context_); }, operation);
  }

 private:
  // Freeing waits for the GPU, which after an error may be waiting for a peer. The job's graphs are
  // gone by now, as they must be before NCCL is aborted.
  Memory owned(void* block, cudaError_t (*release)(void*)) {
    return {static_cast<std::byte*>(block), [this, release](std::byte* start) {
              if (std::uncaught_exceptions() > 0 && context_.abandon_peers)
                context_.abandon_peers();
              check_release(release(start));
            }};
  }
  int capability() const { return 10 * properties_.major + properties_.minor; }

  int ordinal_;
  Context context_;
  Chain chain_{context_};
  bool is_chaining_ = false;
  cudaDeviceProp properties_{};
  Owned<cudaStream_t> stream_;
  Memory workspace_;
  Owned<cublasHandle_t> blas_;
  std::string caveat_;
  Index synchronizations_ = 0;
};

}  // namespace
}  // namespace loramuon::cuda

extern "C" __attribute__((visibility("default"))) void loramuon_open_device(
    loramuon::Index local_rank, loramuon::CudaAttempt& attempt) {
  try {
    int count = 0;
    loramuon::cuda::check(cudaGetDeviceCount(&count), "looking for a GPU");
    if (count == 0) throw loramuon::SystemError("there is no CUDA GPU");
    // A launcher may show each rank only its own GPU, so sharing is checked later, by UUID.
    auto device =
        std::make_unique<loramuon::cuda::CudaDevice>(static_cast<int>(local_rank % count));
    device->check_kernels();
    attempt.device = std::move(device);
  } catch (const std::exception& error) {
    attempt.why_not = error.what();
  }
}
