#pragma once

#include <cstddef>
#include <memory>
#include <span>

#include "kernels/tensor.h"

namespace loramuon {

// The processes of one job, and blocking exchanges between their host memories.
// As it stands it is a job of one process.
class ProcessGroup {
 public:
  ProcessGroup() = default;
  ProcessGroup(const ProcessGroup&) = delete;
  ProcessGroup& operator=(const ProcessGroup&) = delete;
  virtual ~ProcessGroup() = default;

  virtual Index rank() const { return 0; }
  virtual Index size() const { return 1; }
  // Among the processes on this machine.
  virtual Index local_rank() const { return 0; }
  virtual Index local_size() const { return 1; }
  bool is_leader() const { return rank() == 0; }

  virtual void sum(std::span<float> /*values*/) {}
  virtual void sum(std::span<double> /*values*/) {}
  virtual void broadcast(std::span<std::byte> /*bytes*/, Index /*root*/) {}
  // Ends every other process of the job, and this one if there are others.
  virtual void abort(int /*status*/) {}

  double total(double value) {
    sum(std::span(&value, 1));
    return value;
  }
};

// Joins the MPI job that launched this process, if one did.
std::unique_ptr<ProcessGroup> join_job();
bool built_with_mpi();

// Exchanges between the ranks' devices, queued like operations. Tensors are contiguous fp32.
class Collectives {
 public:
  explicit Collectives(const ProcessGroup& processes)
      : rank_(processes.rank()), size_(processes.size()) {}
  Collectives(const Collectives&) = delete;
  Collectives& operator=(const Collectives&) = delete;
  virtual ~Collectives() = default;

  Index rank() const { return rank_; }
  Index size() const { return size_; }

  // Whether a sum runs beside the operations queued after it.
  virtual bool overlaps() const = 0;
  // The tensors must not be used again before `finish_sums`.
  virtual void begin_sum(std::span<const Tensor> bucket) = 0;
  virtual void finish_sums() = 0;
  virtual void broadcast(const Tensor& tensor, Index root) = 0;

 private:
  Index rank_, size_;
};

}  // namespace loramuon
