
#include <array>
#include <vector>

#include "kernels/cuda/handles.h"
#include "kernels/error.h"

#ifdef LORAMUON_HAS_NCCL
#include <nccl.h>
#include <algorithm>
#include <utility>
#endif

namespace loramuon::cuda {
namespace {

// By UUID, since containers share host names and bus addresses.
void require_own_gpus(ProcessGroup& processes, const cudaDeviceProp& gpu) {
  for (Index rank = 0; rank < processes.size(); ++rank) {
    cudaUUID_t other = gpu.uuid;
    processes.broadcast(std::as_writable_bytes(std::span(&other, 1)), rank);
    if (rank >= processes.rank() || !std::ranges::equal(other.bytes, gpu.uuid.bytes)) continue;
    throw InputError(
        "ranks {} and {} are on the same GPU ({}): start at most one rank for each GPU of a "
        "machine",
        rank, processes.rank(), gpu.name);
  }
}

#ifdef LORAMUON_HAS_NCCL
void check_nccl(ncclResult_t status, const char* call) {
  if (status != ncclSuccess) {
    throw SystemError("NCCL: {} failed: {} ({})", call, ncclGetErrorString(status),
                      ncclGetLastError(nullptr));
  }
}

// Exchanges run on a stream of their own, tied to the computing stream by events.
class NcclCollectives final : public Collectives {
 public:
  NcclCollectives(ProcessGroup& processes, Context& context)
      : Collectives(processes), context_(context), stream_(make_stream()) {
    cudaEvent_t event = nullptr;
    check(cudaEventCreateWithFlags(&event, cudaEventDisableTiming), "cudaEventCreateWithFlags");
    event_ = own(event, cudaEventDestroy);
    ncclUniqueId id{};
    if (processes.is_leader()) check_nccl(ncclGetUniqueId(&id), "ncclGetUniqueId");
    processes.broadcast(std::as_writable_bytes(std::span(&id, 1)), 0);
    check_nccl(
        ncclCommInitRank(&communicator_, static_cast<int>(size()), id, static_cast<int>(rank())),
        "ncclCommInitRank");
  }
  ~NcclCollectives() override {
    // After an error the other ranks may never arrive, so do not wait for them.
    close(std::uncaught_exceptions() > 0 ? ncclCommAbort : ncclCommDestroy);
    context_.check_peers = context_.abandon_peers = nullptr;
  }

  // NCCL connects on first use, which must not fall inside a capture. It chooses its way by the
  // size.
  void warm_up() {
    context_.abandon_peers = [this] { close(ncclCommAbort); };
    context_.check_peers = [this] {
      ncclResult_t state = ncclSuccess;
      check_nccl(ncclCommGetAsyncError(communicator_, &state), "ncclCommGetAsyncError");
      check_nccl(state, "an exchange with another rank");
    };
    for (Index count = 1; count * size_of(DType::f32) <= context_.workspace_bytes; count *= 64) {
      const Tensor values = Tensor::dense(context_.workspace, 1, 1, count);
      begin_sum({&values, 1});
      finish_sums();
      broadcast(values, 0);
    }
    wait_for(context_);
  }

  bool overlaps() const override { return true; }
  void begin_sum(std::span<const Tensor> bucket) override {
    follow(stream_.get(), context_.stream);
    check_nccl(ncclGroupStart(), "ncclGroupStart");
    for (const Tensor& tensor : bucket) {
      check_nccl(ncclAllReduce(tensor.data(), tensor.data(), tensor.size(), ncclFloat32, ncclSum,
                               communicator_, stream_.get()),
                 "ncclAllReduce");
    }
    check_nccl(ncclGroupEnd(), "ncclGroupEnd");
    ++context_.launches;
  }
  void finish_sums() override { follow(context_.stream, stream_.get()); }
  void broadcast(const Tensor& tensor, Index root) override {
    check_nccl(ncclBroadcast(tensor.data(), tensor.data(), tensor.size(), ncclFloat32,
                             static_cast<int>(root), communicator_, context_.stream),
               "ncclBroadcast");
    ++context_.launches;
  }

 private:
  void close(ncclResult_t (*how)(ncclComm_t)) {
    if (communicator_ == nullptr) return;
    if (const ncclResult_t status = how(std::exchange(communicator_, nullptr));
        status != ncclSuccess)
      std::fprintf(stderr, "warning: NCCL: %s\n", ncclGetErrorString(status));
  }

  void follow(cudaStream_t later, cudaStream_t earlier) const {
    check(cudaEventRecord(event_.get(), earlier), "cudaEventRecord");
    check(cudaStreamWaitEvent(later, event_.get(), 0), "cudaStreamWaitEvent");
  }

  Context& context_;
  Owned<cudaStream_t> stream_;
  Owned<cudaEvent_t> event_;
  ncclComm_t communicator_ = nullptr;
};
#endif

}  // namespace

std::unique_ptr<Collectives> connect_gpus(ProcessGroup& processes,
                                          [[maybe_unused]] Context& context,
                                          const cudaDeviceProp& gpu) {
  require_own_gpus(processes, gpu);
#ifdef LORAMUON_HAS_NCCL
  try {
    auto collectives = std::make_unique<NcclCollectives>(processes, context);
    collectives->warm_up();
    return collectives;
  } catch (const SystemError& error) {
    int visible = 0;
    if (cudaGetDeviceCount(&visible) != cudaSuccess || visible >= processes.local_size()) throw;
    throw SystemError(
        "{}. Each rank sees only its own GPU, and NCCL may need to see its peers': ask Slurm for "
        "--gpus-per-node in place of --gpus-per-task, unset CUDA_VISIBLE_DEVICES, or set "
        "NCCL_P2P_DISABLE=1 and NCCL_SHM_DISABLE=1",
        error.what());
  }
#else
  throw InputError(
      "several GPUs need NCCL, which this build lacks: install it and build again, or pass "
      "--device cpu");
#endif
}

bool has_nccl() {
#ifdef LORAMUON_HAS_NCCL
  return true;
#else
  return false;
#endif
}

}  // namespace loramuon::cuda
