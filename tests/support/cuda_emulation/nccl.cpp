// NCCL between emulated GPUs, carried by the MPI job that the ranks are already in.
#include <mpi.h>
#include <nccl.h>
#include <unistd.h>

#include <array>
#include <utility>
#include <vector>

#include "tests/support/cuda_emulation/internal.h"

// NOLINTBEGIN(readability-identifier-naming)
struct ncclComm {
  MPI_Comm ranks = MPI_COMM_NULL;  // stays so for a lone process
  int rank = 0;
  std::array<bool, 2> has_run{};  // a broadcast, and a sum
};

namespace emulation {
namespace {

int open_groups = 0;
int exchanges_run = 0;

// Real NCCL hangs or corrupts memory if the ranks disagree; here that is a fault.
void require_agreement(MPI_Comm ranks, std::int64_t value) {
  std::array<std::int64_t, 2> extremes = {value, -value};
  MPI_Allreduce(MPI_IN_PLACE, extremes.data(), 2, MPI_INT64_T, MPI_MAX, ranks);
  if (extremes[0] != -extremes[1]) fault("the ranks made different NCCL calls");
}

// A root of -1 sums.
ncclResult_t exchange(const void* source, void* target, std::size_t count, int root,
                      ncclComm_t communicator, cudaStream_t stream) {
  if (!is_device_memory(source, count * sizeof(float)) ||
      !is_device_memory(target, count * sizeof(float))) {
    return ncclInvalidArgument;
  }
  if (!std::exchange(communicator->has_run.at(root < 0 ? 1 : 0), true) && is_capturing(stream))
    fault("NCCL would connect inside a capture");
  enqueue(stream, [=, ranks = communicator->ranks, rank = communicator->rank] {
    is_stuck() = is_stuck() || (has_fault("dead_peer") &&
                                ++exchanges_run > setting("LORAMUON_EMULATED_EXCHANGES", 0));
    if (is_stuck()) return;
    if (ranks == MPI_COMM_NULL)
      return static_cast<void>(std::memmove(target, source, count * sizeof(float)));
    require_agreement(ranks, static_cast<std::int64_t>(count) * 1024 + root);
    std::vector<float> values(static_cast<const float*>(source),
                              static_cast<const float*>(source) + count);
    if (root < 0) {
      MPI_Allreduce(MPI_IN_PLACE, values.data(), static_cast<int>(count), MPI_FLOAT, MPI_SUM,
                    ranks);
    }
    if (root >= 0) MPI_Bcast(values.data(), static_cast<int>(count), MPI_FLOAT, root, ranks);
    if (root < 0 && rank == 1 && has_fault("wrong_sum")) values.back() += 1;
    std::memcpy(target, values.data(), count * sizeof(float));
  });
  return ncclSuccess;
}

}  // namespace
}  // namespace emulation

const char* ncclGetErrorString(ncclResult_t result) {
  return std::array{"no error", "invalid argument", "invalid usage",
                    "remote process exited or there was a network error", "unhandled cuda error"}
      .at(result);
}

const char* ncclGetLastError(ncclComm_t /*communicator*/) {
  return emulation::is_stuck() ? "connection closed by remote peer" : "";
}

ncclResult_t ncclCommGetAsyncError(ncclComm_t /*communicator*/, ncclResult_t* state) {
  *state = emulation::is_stuck() ? ncclRemoteError : ncclSuccess;
  return ncclSuccess;
}

ncclResult_t ncclGetUniqueId(ncclUniqueId* id) {
  const std::int64_t process = getpid();
  std::memcpy(static_cast<void*>(id->internal), &process, sizeof process);
  return ncclSuccess;
}

ncclResult_t ncclCommInitRank(ncclComm_t* communicator, int ranks, ncclUniqueId id, int rank) {
  if (emulation::has_fault("isolated")) return ncclUnhandledCudaError;
  if (ranks == 1) {
    *communicator = new ncclComm;
    return ncclSuccess;
  }
  int job_size = 0;
  int job_rank = 0;
  MPI_Comm_size(MPI_COMM_WORLD, &job_size);
  MPI_Comm_rank(MPI_COMM_WORLD, &job_rank);
  if (ranks != job_size || rank != job_rank) return ncclInvalidArgument;
  std::int64_t process = 0;
  std::memcpy(&process, static_cast<void*>(id.internal), sizeof process);
  emulation::require_agreement(MPI_COMM_WORLD, process);
  *communicator = new ncclComm{.rank = rank};
  MPI_Comm_dup(MPI_COMM_WORLD, &(*communicator)->ranks);
  return ncclSuccess;
}

ncclResult_t ncclCommDestroy(ncclComm_t communicator) {
  emulation::finish_all_streams();
  return ncclCommAbort(communicator);
}

ncclResult_t ncclCommAbort(ncclComm_t communicator) {
  if (emulation::live_graphs() > 0)
    emulation::fault("NCCL waits for the graphs that use it to be destroyed");
  emulation::is_stuck() = false;
  delete communicator;
  return ncclSuccess;
}

ncclResult_t ncclGroupStart() {
  ++emulation::open_groups;
  return ncclSuccess;
}

ncclResult_t ncclGroupEnd() {
  return emulation::open_groups-- > 0 ? ncclSuccess : ncclInvalidUsage;
}

ncclResult_t ncclAllReduce(const void* source, void* target, std::size_t count,
                           ncclDataType_t /*type*/, ncclRedOp_t /*op*/, ncclComm_t communicator,
                           cudaStream_t stream) {
  return emulation::exchange(source, target, count, -1, communicator, stream);
}

ncclResult_t ncclBroadcast(const void* source, void* target, std::size_t count,
                           ncclDataType_t /*type*/, int root, ncclComm_t communicator,
                           cudaStream_t stream) {
  return root >= 0 ? emulation::exchange(source, target, count, root, communicator, stream)
                   : ncclInvalidArgument;
}
// NOLINTEND(readability-identifier-naming)
