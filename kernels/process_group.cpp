#include <algorithm>
#include <cstdlib>

#include "kernels/collectives.h"
#include "kernels/error.h"

#ifdef LORAMUON_WITH_MPI
#include <mpi.h>
#endif

namespace loramuon {
namespace {

// Starting MPI takes a good part of a second, so a plain run does not. Slurm's launchers may give
// only a rank.
bool may_have_peers() {
  const auto number = [](const char* variable) {
    const char* text = std::getenv(variable);
    return text != nullptr ? std::strtoll(text, nullptr, 10) : -1;
  };
  for (const char* size : {"OMPI_COMM_WORLD_SIZE", "PMI_SIZE"}) {
    if (number(size) >= 0) return number(size) > 1;
  }
  return (number("PMIX_RANK") >= 0 || number("PMI_RANK") >= 0) &&
         number("SLURM_STEP_NUM_TASKS") != 1;
}

#ifdef LORAMUON_WITH_MPI
// MPI's default error handler ends the job, so no call here returns a failure.
class MpiGroup final : public ProcessGroup {
 public:
  MpiGroup() {
    int provided = 0;
    MPI_Init_thread(nullptr, nullptr, MPI_THREAD_FUNNELED, &provided);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank_);
    MPI_Comm_size(MPI_COMM_WORLD, &size_);
    MPI_Comm node = MPI_COMM_NULL;
    MPI_Comm_split_type(MPI_COMM_WORLD, MPI_COMM_TYPE_SHARED, rank_, MPI_INFO_NULL, &node);
    MPI_Comm_rank(node, &local_rank_);
    MPI_Comm_size(node, &local_size_);
    MPI_Comm_free(&node);
  }
  ~MpiGroup() override { MPI_Finalize(); }

  Index rank() const override { return rank_; }
  Index size() const override { return size_; }
  Index local_rank() const override { return local_rank_; }
  Index local_size() const override { return local_size_; }

  void sum(std::span<float> values) override { sum_as(values, MPI_FLOAT); }
  void sum(std::span<double> values) override { sum_as(values, MPI_DOUBLE); }
  void broadcast(std::span<std::byte> bytes, Index root) override {
    in_pieces(bytes, [root](std::byte* piece, int count) {
      MPI_Bcast(piece, count, MPI_BYTE, static_cast<int>(root), MPI_COMM_WORLD);
    });
  }
  void abort(int status) override { MPI_Abort(MPI_COMM_WORLD, status); }

 private:
  // MPI counts are 32-bit.
  template <class T, class Exchange>
  static void in_pieces(std::span<T> values, const Exchange& exchange) {
    constexpr Index kPiece = Index{1} << 28;
    for (Index begin = 0; begin < std::ssize(values); begin += kPiece) {
      exchange(values.data() + begin,
               static_cast<int>(std::min(kPiece, std::ssize(values) - begin)));
    }
  }
  template <class T>
  static void sum_as(std::span<T> values, MPI_Datatype type) {
    in_pieces(values, [type](T* piece, int count) {
      MPI_Allreduce(MPI_IN_PLACE, piece, count, type, MPI_SUM, MPI_COMM_WORLD);
    });
  }

  int rank_ = 0, size_ = 1, local_rank_ = 0, local_size_ = 1;
};
#endif

}  // namespace

std::unique_ptr<ProcessGroup> join_job() {
  if (!may_have_peers()) return std::make_unique<ProcessGroup>();
#ifdef LORAMUON_WITH_MPI
  return std::make_unique<MpiGroup>();
#else
  throw InputError(
      "started under mpirun or srun, but this build has no MPI, so each rank would train alone: "
      "run one process, or install Open MPI and build from source");
#endif
}

bool built_with_mpi() {
#ifdef LORAMUON_WITH_MPI
  return true;
#else
  return false;
#endif
}

}  // namespace loramuon
