#include <unistd.h>

#include <array>
#include <vector>

#include "kernels/cuda/handles.h"
#include "kernels/error.h"

#ifdef LORAMUON_HAS_NCCL
#include <nccl.h>
#endif

namespace loramuon::cuda {
namespace {

void require_own_gpus(ProcessGroup& processes, int ordinal) {
  struct Place {
    std::array<char, 256> host{};
    std::array<char, 32> bus{};
    bool operator==(const Place&) const = default;
  };
  std::vector<Place> places(processes.size());
  Place& own_place = places[processes.rank()];
  gethostname(own_place.host.data(), own_place.host.size() - 1);
  check(
      cudaDeviceGetPCIBusId(own_place.bus.data(), static_cast<int>(own_place.bus.size()), ordinal),
      "cudaDeviceGetPCIBusId");
  for (Index rank = 0; rank < processes.size(); ++rank) {
    processes.broadcast(std::as_writable_bytes(std::span(&places[rank], 1)), rank);
  }
  for (Index rank = 0; rank < processes.rank(); ++rank) {
    if (places[rank] != own_place) continue;
    throw InputError(
        "ranks {} and {} are on the same GPU ({}): start at most one rank for each GPU of a "
        "machine",
        rank, processes.rank(), own_place.bus.data());
  }
}

#ifdef LORAMUON_HAS_NCCL
void check_nccl(ncclResult_t status, const char* call) {
  if (status != ncclSuccess) {
    throw SystemError("NCCL: {} failed: {}", call, ncclGetErrorString(status));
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
    const ncclResult_t status = std::uncaught_exceptions() > 0 ? ncclCommAbort(communicator_)
                                                               : ncclCommDestroy(communicator_);
    if (status != ncclSuccess) {
      std::fprintf(stderr, "warning: NCCL: %s\n", ncclGetErrorString(status));
    }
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
                                          [[maybe_unused]] Context& context, int ordinal) {
  require_own_gpus(processes, ordinal);
#ifdef LORAMUON_HAS_NCCL
  return std::make_unique<NcclCollectives>(processes, context);
#else
  throw InputError(
      "several GPUs need NCCL, which this build lacks: install it and build again, or pass "
      "--device cpu");
#endif
}

}  // namespace loramuon::cuda
