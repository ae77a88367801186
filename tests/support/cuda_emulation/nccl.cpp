// NCCL between emulated GPUs, carried by the MPI job that the ranks are already in.
#include <mpi.h>
#include <nccl.h>
#include <unistd.h>

#include <array>
#include <vector>

#include "tests/support/cuda_emulation/internal.h"

// NOLINTBEGIN(readability-identifier-naming)
struct ncclComm {
  MPI_Comm ranks = MPI_COMM_NULL;
};

namespace emulation {
namespace {

int open_groups = 0;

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
  enqueue(stream, [=, ranks = communicator->ranks] {
    require_agreement(ranks, static_cast<std::int64_t>(count) * 1024 + root);
    std::vector<float> values(static_cast<const float*>(source),
                              static_cast<const float*>(source) + count);
    if (root < 0) {
      MPI_Allreduce(MPI_IN_PLACE, values.data(), static_cast<int>(count), MPI_FLOAT, MPI_SUM,
                    ranks);
    }
    if (root >= 0) MPI_Bcast(values.data(), static_cast<int>(count), MPI_FLOAT, root, ranks);
    std::memcpy(target, values.data(), count * sizeof(float));
  });
  return ncclSuccess;
}

}  // namespace
}  // namespace emulation

const char* ncclGetErrorString(ncclResult_t result) {
  return result == ncclInvalidArgument ? "invalid argument" : "invalid usage";
}

ncclResult_t ncclGetUniqueId(ncclUniqueId* id) {
  const std::int64_t process = getpid();
  std::memcpy(static_cast<void*>(id->internal), &process, sizeof process);
  return ncclSuccess;
}

ncclResult_t ncclCommInitRank(ncclComm_t* communicator, int ranks, ncclUniqueId id, int rank) {
  int job_size = 0;
  int job_rank = 0;
  MPI_Comm_size(MPI_COMM_WORLD, &job_size);
  MPI_Comm_rank(MPI_COMM_WORLD, &job_rank);
  if (ranks != job_size || rank != job_rank) return ncclInvalidArgument;
  std::int64_t process = 0;
  std::memcpy(&process, static_cast<void*>(id.internal), sizeof process);
  emulation::require_agreement(MPI_COMM_WORLD, process);
  *communicator = new ncclComm;
  MPI_Comm_dup(MPI_COMM_WORLD, &(*communicator)->ranks);
  return ncclSuccess;
}

ncclResult_t ncclCommDestroy(ncclComm_t communicator) {
  emulation::finish_all_streams();
  return ncclCommAbort(communicator);
}

ncclResult_t ncclCommAbort(ncclComm_t communicator) {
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
