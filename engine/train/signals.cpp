#include "engine/train/signals.h"

#include <atomic>
#include <csignal>

namespace loramuon {
namespace {

std::atomic<bool> requested = false;

void request_stop(int /*signal*/) { requested = true; }

}  // namespace

void catch_stop_signals() {
  struct sigaction action {};
  action.sa_handler = request_stop;
  action.sa_flags = SA_RESTART;
  sigaction(SIGTERM, &action, nullptr);
  action.sa_flags = static_cast<int>(SA_RESTART | SA_RESETHAND);
  sigaction(SIGINT, &action, nullptr);
  std::signal(SIGXFSZ, SIG_IGN);  // a size limit then fails the write, as a full disk does
}

bool stop_requested() { return requested; }

}  // namespace loramuon
