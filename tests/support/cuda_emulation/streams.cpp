// Streams, events and graphs. Work is put off until something waits for it, so that a missing wait
// shows as a wrong result.
#include <algorithm>
#include <array>
#include <set>
#include <utility>
#include <vector>

#include "tests/support/cuda_emulation/internal.h"

namespace emulation {

struct Queue {
  std::vector<std::function<void()>> work;
  std::size_t done = 0;
  std::size_t awaited = 0;  // in a capture: how much of it another stream waits for

  void run_until(std::size_t count) {
    while (done < count) work[done++]();
  }
};
using SharedQueue = std::shared_ptr<Queue>;

}  // namespace emulation

// NOLINTBEGIN(readability-identifier-naming)
struct CUstream_st {
  emulation::SharedQueue live = std::make_shared<emulation::Queue>();
  emulation::SharedQueue captured;
  const emulation::SharedQueue& queue() const { return captured ? captured : live; }
};
struct CUevent_st {
  emulation::SharedQueue queue;
  std::size_t position = 0;
  bool captured = false;
};
struct CUgraph_st {
  std::vector<emulation::SharedQueue> queues;  // the first is the origin's
};
// NOLINTEND(readability-identifier-naming)

namespace emulation {
namespace {

std::set<cudaStream_t> streams;
std::vector<cudaStream_t> capturing;  // the origin first
bool capture_is_invalid = false;
int executables = 0;

void finish(cudaStream_t stream) {
  if (stream->live->work.empty()) return;
  set_device_memory_accessible(true);
  stream->live->run_until(stream->live->work.size());
  set_device_memory_accessible(false);
  stream->live->work.clear();
  stream->live = std::make_shared<Queue>();
}

void join_capture(cudaStream_t stream) {
  stream->captured = std::make_shared<Queue>();
  capturing.push_back(stream);
}

}  // namespace

void enqueue(cudaStream_t stream, std::function<void()> work) {
  if (!streams.contains(stream)) {
    fault("work was queued on the default stream or on a destroyed one");
  }
  if (!skips_work()) stream->queue()->work.push_back(std::move(work));
}

void finish_all_streams() {
  std::for_each(streams.begin(), streams.end(), finish);
  if (is_stuck()) fault("this wait would never end: a peer has died");
}

bool& is_stuck() {
  static bool stuck = false;
  return stuck;
}

int live_graphs() { return executables; }
bool is_capturing(cudaStream_t stream) { return stream->captured != nullptr; }
bool breaks_capture() { return capture_is_invalid = !capturing.empty(); }

}  // namespace emulation

// NOLINTBEGIN(readability-identifier-naming)
const char* cudaGetErrorString(cudaError_t error) {
  constexpr std::array kTexts = {"no error",
                                 "invalid argument",
                                 "out of memory",
                                 "invalid launch configuration",
                                 "no CUDA GPU was found",
                                 "not allowed during capture",
                                 "the capture was invalidated",
                                 "a captured stream was not joined",
                                 "a capture depends on work outside it",
                                 "not ready",
                                 "the PTX was compiled with an unsupported toolchain"};
  return kTexts.at(error);
}

cudaError_t cudaStreamCreateWithFlags(cudaStream_t* stream, unsigned /*flags*/) {
  emulation::streams.insert(*stream = new CUstream_st);
  return cudaSuccess;
}

cudaError_t cudaStreamDestroy(cudaStream_t stream) {
  emulation::finish(stream);
  emulation::streams.erase(stream);
  delete stream;
  return cudaSuccess;
}

cudaError_t cudaStreamQuery(cudaStream_t stream) {
  if (emulation::breaks_capture()) return cudaErrorStreamCaptureUnsupported;
  emulation::finish(stream);
  return emulation::is_stuck() ? cudaErrorNotReady : cudaSuccess;
}

cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
  const cudaError_t status = cudaStreamQuery(stream);
  if (status == cudaErrorNotReady) emulation::finish_all_streams();
  return status;
}

cudaError_t cudaEventCreateWithFlags(cudaEvent_t* event, unsigned /*flags*/) {
  *event = new CUevent_st;
  return cudaSuccess;
}

cudaError_t cudaEventDestroy(cudaEvent_t event) {
  delete event;
  return cudaSuccess;
}

cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t stream) {
  *event = {stream->queue(), stream->queue()->work.size(), emulation::is_capturing(stream)};
  return cudaSuccess;
}

cudaError_t cudaStreamWaitEvent(cudaStream_t stream, cudaEvent_t event, unsigned /*flags*/) {
  if (!event->queue) return cudaSuccess;
  if (emulation::is_capturing(stream) && !event->captured && emulation::breaks_capture()) {
    return cudaErrorStreamCaptureIsolation;
  }
  if (event->captured && emulation::capturing.empty()) return cudaErrorInvalidValue;
  if (event->captured && !emulation::is_capturing(stream)) emulation::join_capture(stream);
  event->queue->awaited = std::max(event->queue->awaited, event->position);
  emulation::enqueue(stream, [point = *event] { point.queue->run_until(point.position); });
  return cudaSuccess;
}

cudaError_t cudaStreamBeginCapture(cudaStream_t stream, cudaStreamCaptureMode /*mode*/) {
  if (emulation::breaks_capture()) return cudaErrorStreamCaptureUnsupported;
  emulation::join_capture(stream);
  return cudaSuccess;
}

cudaError_t cudaStreamEndCapture(cudaStream_t stream, cudaGraph_t* graph) {
  if (emulation::capturing.empty() || emulation::capturing.front() != stream) {
    return cudaErrorInvalidValue;
  }
  CUgraph_st recorded;
  cudaError_t status =
      emulation::capture_is_invalid ? cudaErrorStreamCaptureInvalidated : cudaSuccess;
  for (cudaStream_t member : std::exchange(emulation::capturing, {})) {
    const auto& queue = recorded.queues.emplace_back(std::move(member->captured));
    if (member != stream && queue->awaited < queue->work.size()) {
      status = cudaErrorStreamCaptureUnjoined;
    }
  }
  *graph = status == cudaSuccess ? new CUgraph_st(recorded) : nullptr;
  return status;
}

cudaError_t cudaGraphInstantiateWithFlags(cudaGraphExec_t* executable, cudaGraph_t graph,
                                          unsigned long long /*flags*/) {
  *executable = new CUgraph_st(*graph);
  ++emulation::executables;
  return cudaSuccess;
}

cudaError_t cudaGraphLaunch(cudaGraphExec_t executable, cudaStream_t stream) {
  if (emulation::breaks_capture()) return cudaErrorStreamCaptureUnsupported;
  emulation::enqueue(stream, [queues = executable->queues] {
    for (const auto& queue : queues) queue->done = 0;
    queues.front()->run_until(queues.front()->work.size());
  });
  return cudaSuccess;
}

cudaError_t cudaGraphDestroy(cudaGraph_t graph) {
  delete graph;
  return cudaSuccess;
}

cudaError_t cudaGraphExecDestroy(cudaGraphExec_t executable) {
  --emulation::executables;
  return cudaGraphDestroy(executable);
}
// NOLINTEND(readability-identifier-naming)
